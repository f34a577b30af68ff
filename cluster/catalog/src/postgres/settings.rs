//! libpq's keywords: from the URL, then from a service's section, then from the environment.

use std::collections::BTreeMap;
use std::path::PathBuf;

use common::{Error, Result, likely};
use ini::{Ini, ParseOption};
use percent_encoding::percent_decode_str;

/// Each keyword, and its variable if it has one.
const KEYWORDS: [(&str, &str); 27] = [
    ("application_name", ""),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_retries", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("service", "PGSERVICE"),
    ("sslcert", "PGSSLCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];

/// Variables that make libpq stricter in a way that is not supported, each with the values that ask for nothing more.
const STRICTER: [(&str, &[&str]); 5] = [
    ("PGREQUIREAUTH", &[]),
    ("PGREQUIREPEER", &[]),
    ("PGSSLCERTMODE", &["allow"]),
    ("PGSSLCRLDIR", &[]),
    ("PGSSLMINPROTOCOLVERSION", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
];

/// It has no `Debug`, since it may hold a password.
#[derive(Default)]
pub(super) struct Settings(BTreeMap<&'static str, String>);

pub(super) fn unreadable() -> Error {
    Error::usage("the catalog's URL cannot be read").hint(
        "write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE, with % escapes in the password",
    )
}

/// A file below the user's own folder.
pub(super) fn in_the_home(path: &str) -> PathBuf {
    std::env::home_dir().unwrap_or_default().join(path)
}

fn unescape(text: &str) -> Result<String> {
    let text = percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| unreadable())?;
    Ok(text.into_owned())
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn refuse_what_would_be_ignored() -> Result<()> {
    for (name, harmless) in STRICTER {
        if variable(name).is_some_and(|value| !harmless.contains(&value.as_str())) {
            let message = format!(
                "{name} asks for a check of the catalog's server that Holdfast cannot make"
            );
            return Err(Error::usage(message)
                .hint("unset it for Holdfast; a revocation list can be named by PGSSLCRL"));
        }
    }
    Ok(())
}

/// Then the @ that seems to end it is part of an option, and what follows may be a password.
fn has_an_option(account: &str) -> bool {
    KEYWORDS
        .iter()
        .any(|(keyword, _)| account.contains(&format!("?{keyword}=")))
}

impl Settings {
    pub(super) fn read(url: &str) -> Result<Settings> {
        refuse_what_would_be_ignored()?;
        let mut settings = Settings::of_a_url(url.trim())?;

        // An authority in the URL is a wish to have the server verified.
        let checks_no_name = variable("PGSSLMODE").is_some_and(|mode| mode == "verify-ca");
        if settings.get("sslrootcert").is_some() && !checks_no_name {
            settings.default_to("sslmode", "verify-full")?;
        }

        if let Some(service) = settings
            .get("service")
            .map(str::to_owned)
            .or(variable("PGSERVICE"))
        {
            settings.add_service(&service)?;
        }
        for (keyword, name) in KEYWORDS.into_iter().filter(|(_, name)| !name.is_empty()) {
            settings.default_to(keyword, &variable(name).unwrap_or_default())?;
        }
        if variable("PGREQUIRESSL").is_some_and(|value| value == "1") {
            settings.default_to("sslmode", "require")?;
        }
        Ok(settings)
    }

    pub(super) fn get(&self, keyword: &str) -> Option<&str> {
        self.0.get(keyword).map(String::as_str)
    }

    /// The items of a value with commas.
    pub(super) fn list(&self, keyword: &str) -> Vec<&str> {
        self.get(keyword)
            .map(|value| value.split(',').collect())
            .unwrap_or_default()
    }

    /// An earlier value stands, and an empty one is none.
    fn default_to(&mut self, keyword: &str, value: &str) -> Result<()> {
        let known = KEYWORDS.map(|(known, _)| known);
        let Some(keyword) = known.into_iter().find(|known| *known == keyword) else {
            // What is no keyword may be the rest of a password.
            let hint = match likely(keyword, known) {
                Some(guess) => format!("did you mean {guess}?"),
                None => format!(
                    "use only these, and % escapes in the password: {}",
                    known.join(", ")
                ),
            };
            return Err(Error::usage(
                "the catalog's URL or service has an option that is not supported",
            )
            .hint(hint));
        };

        if !value.is_empty() {
            self.0.entry(keyword).or_insert_with(|| value.to_owned());
        }
        Ok(())
    }

    fn of_a_url(url: &str) -> Result<Settings> {
        let rest = url
            .strip_prefix("postgres://")
            .or(url.strip_prefix("postgresql://"))
            .ok_or_else(unreadable)?;

        // An @ after the database's name belongs to an option.
        let is_an_account = |(account, _): &(&str, &str)| {
            !(account.contains('?') && account.contains('/') || has_an_option(account))
        };
        let (account, rest) = rest
            .split_once('@')
            .filter(is_an_account)
            .unwrap_or(("", rest));
        let (user, password) = account.split_once(':').unwrap_or((account, ""));
        let (rest, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        if rest.contains('@') || hosts.contains(['&', '=']) {
            return Err(unreadable());
        }

        let mut settings = Settings::default();
        for option in options.rsplit('&').filter(|option| !option.is_empty()) {
            let (keyword, value) = option.split_once('=').ok_or_else(unreadable)?;
            match (keyword, value) {
                ("ssl", "true") => settings.default_to("sslmode", "require")?,
                _ => settings.default_to(keyword, &unescape(value)?)?,
            }
        }

        settings.default_to("user", &unescape(user)?)?;
        settings.default_to("password", &unescape(password)?)?;
        settings.default_to("dbname", &unescape(database)?)?;
        settings.add_hosts(hosts)?;
        Ok(settings)
    }

    /// As in `a:5432,[::1]`.
    fn add_hosts(&mut self, listed: &str) -> Result<()> {
        let mut hosts = Vec::new();
        let mut ports = Vec::new();
        for entry in listed.split(',') {
            let (host, port) = entry
                .rsplit_once(':')
                .filter(|(_, port)| !port.contains(']'))
                .unwrap_or((entry, ""));
            hosts.push(unescape(host.trim_matches(['[', ']']))?);
            ports.push(port);
        }

        self.default_to("host", &hosts.join(","))?;
        self.default_to("port", &ports.join(","))
    }

    fn add_service(&mut self, service: &str) -> Result<()> {
        let own = variable("PGSERVICEFILE").map_or(in_the_home(".pg_service.conf"), PathBuf::from);
        let system =
            PathBuf::from(variable("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into()));

        for path in [own, system.join("pg_service.conf")] {
            let options = ParseOption {
                enabled_escape: false,
                enabled_quote: false,
                ..ParseOption::default()
            };
            let text = proto::text::decode(&std::fs::read(path).unwrap_or_default());
            let file = Ini::load_from_str_opt(&text, options).unwrap_or_default();

            if let Some(section) = file.section(Some(service)) {
                return section
                    .iter()
                    .try_for_each(|(keyword, value)| self.default_to(keyword, value));
            }
        }
        Err(
            Error::refused(format!("there is no PostgreSQL service {service:?}"))
                .hint("check ~/.pg_service.conf, or unset PGSERVICE"),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_keywords() {
        let url =
            "postgresql://me:p%40s?s@a:1,[::1],%2Frun/db?sslmode=allow&sslmode=require&sslkey=a@b";
        let settings = Settings::of_a_url(url).unwrap();

        let found = [
            "user", "password", "host", "port", "dbname", "sslmode", "sslkey",
        ]
        .map(|key| settings.get(key).unwrap());
        assert_eq!(
            found,
            ["me", "p@s?s", "a,::1,/run", "1,,", "db", "require", "a@b"]
        );
    }

    #[test]
    fn no_error_shows_a_password() {
        for url in [
            "postgres://me:a@secret@host/db",
            "postgres://me:a/b?secret=x@host",
            "host=a password=secret",
        ] {
            let error = Settings::of_a_url(url).err().unwrap();
            assert!(!format!("{error:?}").contains("secret"));
        }
    }
}
