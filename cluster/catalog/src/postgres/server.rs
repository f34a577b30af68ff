//! The hosts of one database, and logging in to the first that will do.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use common::{CatalogFault, Error, Result};
use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};

use super::passwords;
use super::settings::{Settings, in_the_home, unreadable};
use super::tls::{Mode, Tls};

const LOGIN: Duration = Duration::from_secs(10);
const SHORTEST_SILENCE: Duration = Duration::from_secs(1);
const SOCKETS: &str = "/var/run/postgresql";

/// The client takes these as they are.
const PASSED_ON: [&str; 8] = [
    "channel_binding",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "options",
    "sslnegotiation",
    "user",
];

const CHECK_THE_URL: &str = "check that PostgreSQL runs there, and the catalog's URL";

pub(crate) struct Server {
    hosts: Vec<Host>,
    database: String,
    tls: Tls,
    login_timeout: Duration,
    /// Those that have stopped answering, the latest last. They are tried after the others.
    silent: Mutex<Vec<usize>>,
    pub(super) lease: Duration,
    pub(super) runtime: Handle,
}

struct Host {
    name: String,
    config: Config,
}

/// Dropping it closes the connection, so that one which hangs keeps no transaction open.
pub(super) struct Session {
    pub(super) client: Arc<Client>,
    /// Its place among the hosts.
    pub(super) host: usize,
    driver: AbortHandle,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = Vec::from_iter(self.hosts.iter().map(|host| host.name.as_str()));
        write!(
            f,
            "the database {:?} at {}",
            self.database,
            names.join(", ")
        )
    }
}

/// How long a server may say nothing before it is doubted. That leaves time to find another within a lease.
fn silence(lease: Duration) -> Duration {
    (lease / 4).clamp(SHORTEST_SILENCE, LOGIN)
}

fn wrong(keyword: &str) -> Error {
    Error::usage(format!("the catalog's {keyword} cannot be used"))
        .hint("check its URL, and the variables that begin with PG")
}

fn number<T: std::str::FromStr>(settings: &Settings, keyword: &str) -> Result<Option<T>> {
    settings
        .get(keyword)
        .map(|text| text.trim().parse().map_err(|_| wrong(keyword)))
        .transpose()
}

/// What all hosts have in common. Of several, only one that can be written is of use.
fn common_config(settings: &Settings, hosts: usize) -> Result<Config> {
    let wanted = match settings.get("target_session_attrs") {
        None if hosts > 1 => "read-write",
        None | Some("any" | "prefer-standby") => "any",
        Some("read-write" | "primary") => "read-write",
        Some("read-only" | "standby") => "read-only",
        Some(_) => return Err(wrong("target_session_attrs")),
    };
    if settings.get("gssencmode") == Some("require") {
        return Err(wrong("gssencmode"));
    }

    let mut line = format!("application_name=holdfast target_session_attrs={wanted}");
    for keyword in PASSED_ON {
        let Some(value) = settings.get(keyword) else {
            continue;
        };
        line += &format!(
            " {keyword}='{}'",
            value.replace('\\', r"\\").replace('\'', r"\'")
        );
        line.parse::<Config>().map_err(|_| wrong(keyword))?;
    }
    let mut config: Config = line.parse().map_err(|_| unreadable())?;

    if let Some(count) = number(settings, "keepalives_count")? {
        config.keepalives_retries(count);
    }
    if let Some(milliseconds) = number(settings, "tcp_user_timeout")? {
        config.tcp_user_timeout(Duration::from_millis(milliseconds));
    }
    Ok(config)
}

fn own_name() -> String {
    whoami::username().unwrap_or_default()
}

impl Host {
    /// The one at this `place` in the lists of hosts, addresses and ports.
    fn new(settings: &Settings, mut config: Config, place: usize, database: &str) -> Result<Host> {
        let item = |keyword: &str| {
            settings
                .list(keyword)
                .get(place)
                .copied()
                .filter(|item| !item.is_empty())
        };
        let name = item("host").or(item("hostaddr")).unwrap_or(SOCKETS);
        let port = match settings.list("port")[..] {
            [only] => only,
            _ => item("port").unwrap_or("5432"),
        };

        config.host(name).dbname(database);
        config.port(port.parse().map_err(|_| unreadable())?);
        if let Some(address) = item("hostaddr") {
            config.hostaddr(address.parse().map_err(|_| wrong("hostaddr"))?);
        }

        let user = config.get_user().map_or_else(own_name, str::to_owned);
        let listed_as = if name == SOCKETS { "localhost" } else { name };
        let file = settings
            .get("passfile")
            .map_or(in_the_home(".pgpass"), PathBuf::from);
        let from_the_file = || passwords::look_up(&file, [listed_as, port, database, &user]);
        if let Some(password) = settings
            .get("password")
            .map(str::to_owned)
            .or_else(from_the_file)
        {
            config.password(password);
        }
        Ok(Host {
            name: name.to_owned(),
            config,
        })
    }

    fn is_a_socket(&self) -> bool {
        self.name.starts_with('/') && self.config.get_hostaddrs().is_empty()
    }
}

impl Server {
    pub(crate) fn new(
        url: &str,
        lease: Duration,
        crypto: Arc<CryptoProvider>,
        runtime: Handle,
    ) -> Result<Server> {
        let settings = Settings::read(url)?;
        let count = settings
            .list("host")
            .len()
            .max(settings.list("hostaddr").len())
            .max(1);
        let database = settings
            .get("dbname")
            .or(settings.get("user"))
            .map_or_else(own_name, str::to_owned);

        let config = common_config(&settings, count)?;
        let hosts = (0..count).map(|place| Host::new(&settings, config.clone(), place, &database));
        let login_timeout = match number::<i32>(&settings, "connect_timeout")? {
            Some(seconds @ 1..) => Duration::from_secs(seconds as u64),
            _ if count > 1 => silence(lease),
            _ => LOGIN,
        };

        Ok(Server {
            hosts: hosts.collect::<Result<_>>()?,
            tls: Tls::new(&settings, crypto)?,
            database,
            login_timeout,
            silent: Mutex::default(),
            lease,
            runtime,
        })
    }

    pub(super) fn silence(&self) -> Duration {
        silence(self.lease)
    }

    /// Whether another machine could pose as the server.
    pub(crate) fn is_unverified(&self) -> bool {
        self.tls.mode < Mode::VerifyCa && !self.hosts.iter().all(Host::is_a_socket)
    }

    fn failure(&self, fault: CatalogFault, why: &str) -> Error {
        Error::new(fault, format!("cannot use {self}: {why}")).hint(CHECK_THE_URL)
    }

    /// Gives the error for a `host` that has stopped answering.
    pub(super) fn give_up_on(&self, host: usize) -> Error {
        let mut silent = self.silent.lock();
        silent.retain(|&other| other != host);
        silent.push(host);
        self.failure(CatalogFault::Unavailable, "it does not answer")
    }

    pub(super) fn explain(&self, error: &tokio_postgres::Error) -> Error {
        if let Some(refusal) = error.as_db_error() {
            let may_pass =
                [SqlState::ADMIN_SHUTDOWN, SqlState::CANNOT_CONNECT_NOW].contains(refusal.code());
            let fault = if may_pass {
                CatalogFault::Unavailable
            } else {
                CatalogFault::Unusable
            };
            return self.failure(fault, refusal.message());
        }

        let Some(cause) = std::error::Error::source(error) else {
            return self.failure(CatalogFault::Unavailable, &error.to_string());
        };
        let failure = self.failure(CatalogFault::Unavailable, &format!("{error}: {cause}"));

        let inner = cause
            .downcast_ref::<std::io::Error>()
            .and_then(std::io::Error::get_ref);
        match inner.and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => failure
                .hint("check that sslrootcert has the server's authority, and that its certificate is current and names this host"),
            _ => failure,
        }
    }

    /// If no host will do, a refusal says more than a silence.
    pub(super) fn log_in(&self) -> Result<Session> {
        let silent = self.silent.lock().clone();
        let others = (0..self.hosts.len()).filter(|host| !silent.contains(host));

        let mut failures = Vec::new();
        for host in others.chain(silent.iter().copied()) {
            match self.runtime.block_on(self.log_in_to(host)) {
                Ok(session) => return Ok(session),
                Err(error) => failures.push(error),
            }
        }

        failures.sort_by_key(|error| error.fault.may_pass());
        Err(failures.remove(0))
    }

    pub(super) async fn log_in_to(&self, host: usize) -> Result<Session> {
        match timeout(self.login_timeout, self.negotiate(host)).await {
            Ok(outcome) => outcome.map_err(|error| self.explain(&error)),
            Err(_) => Err(self.give_up_on(host)),
        }
    }

    /// Under `allow` and `prefer`, a server whose rules refuse one way is tried in the other.
    async fn negotiate(&self, host: usize) -> std::result::Result<Session, tokio_postgres::Error> {
        let (first, second) = match self.tls.mode {
            _ if self.hosts[host].is_a_socket() => (SslMode::Disable, None),
            Mode::Disable => (SslMode::Disable, None),
            Mode::Allow => (SslMode::Disable, Some(SslMode::Require)),
            Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => (SslMode::Require, None),
        };

        match (self.connect(host, first).await, second) {
            (Err(error), Some(second))
                if error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) =>
            {
                self.connect(host, second).await.or(Err(error))
            }
            (outcome, _) => outcome,
        }
    }

    async fn connect(
        &self,
        host: usize,
        mode: SslMode,
    ) -> std::result::Result<Session, tokio_postgres::Error> {
        let mut config = self.hosts[host].config.clone();
        let (client, connection) = config
            .ssl_mode(mode)
            .connect(self.tls.connector.clone())
            .await?;
        Ok(Session {
            client: Arc::new(client),
            host,
            driver: self.runtime.spawn(connection).abort_handle(),
        })
    }
}
