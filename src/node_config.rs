//! A node's settings, which come as flags, from the environment, or from a file.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use cluster::{setting, settings};
use node::Export;
use serde::{Deserialize, Deserializer, de};
use wire::{Address, PeerId};

#[derive(clap::Args, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodeConfig {
    /// The folder with the node's key and its replicas
    #[arg(long, env = "HOLDFAST_NODE_DIR")]
    pub dir: Option<PathBuf>,
    /// The UDP address to listen on; port 0 picks a port
    #[arg(long, env = "HOLDFAST_NODE_LISTEN", value_name = "ADDR", value_parser = settings::listen)]
    #[serde(deserialize_with = "listen")]
    pub listen: Option<SocketAddr>,
    /// The owners to serve, as `holdfast id` prints them
    #[arg(long, env = "HOLDFAST_NODE_ALLOW", value_name = "ID", num_args = 1.., value_delimiter = ',')]
    #[serde(deserialize_with = "list")]
    pub allow: Vec<PeerId>,
    /// The address to put in the ticket, if owners reach this node at another than it listens on
    #[arg(long, env = "HOLDFAST_NODE_ADVERTISE", value_name = "HOST:PORT")]
    #[serde(deserialize_with = "address")]
    pub advertise: Option<Address>,
    /// The most to store, such as 500GB
    #[arg(long, env = "HOLDFAST_NODE_QUOTA", value_name = "SIZE", value_parser = settings::size)]
    #[serde(deserialize_with = "size")]
    pub quota: Option<u64>,
    /// Refuse to delete, so that a stolen owner's key cannot destroy what is here
    #[arg(long, env = "HOLDFAST_NODE_APPEND_ONLY", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    pub append_only: Option<bool>,
    /// Call the disk unavailable when it takes this long [default: 25s]
    #[arg(long, env = "HOLDFAST_NODE_DISK_TIMEOUT", value_name = "DURATION", value_parser = settings::duration)]
    #[serde(deserialize_with = "duration")]
    pub disk_timeout: Option<Duration>,
    /// Keep the replicas in an S3-compatible store, which the usual AWS_ variables describe
    #[arg(long, env = "HOLDFAST_NODE_STORE", value_name = "s3://BUCKET/PREFIX")]
    pub store: Option<String>,
    /// Ask this machine's cloud for the store's keys
    #[arg(long, env = "HOLDFAST_NODE_INSTANCE_CREDENTIALS", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    pub instance_credentials: Option<bool>,
    /// Let owners adopt and read the files below a folder, or at an s3://, sftp:// or rclone: place
    #[arg(long, env = "HOLDFAST_NODE_EXPORT", value_name = "NAME=PLACE")]
    #[serde(deserialize_with = "list")]
    pub export: Vec<Export>,
    /// The same, and let their repairs and `adopt --sync` write there
    #[arg(long, env = "HOLDFAST_NODE_EXPORT_WRITABLE", value_name = "NAME=PLACE")]
    #[serde(deserialize_with = "list")]
    pub export_writable: Vec<Export>,
    /// Challenges a second for all third parties with a grant together; 0 lets none in [default: 100]
    #[arg(long, env = "HOLDFAST_NODE_GUEST_RATE", value_name = "N")]
    pub guest_rate: Option<u32>,
    /// Serve /metrics and /health on this TCP address
    #[arg(long, env = "HOLDFAST_NODE_METRICS", value_name = "ADDR", value_parser = settings::listen)]
    #[serde(deserialize_with = "listen")]
    pub metrics: Option<SocketAddr>,
}

setting!(listen, SocketAddr, settings::listen);
setting!(address, Address, str::parse::<Address>);
setting!(size, u64, settings::size);
setting!(duration, Duration, settings::duration);

fn list<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(from: D) -> Result<Vec<T>, D::Error> {
    settings::one_or_many(from, |word| vec![word])?
        .iter()
        .map(|word| word.parse().map_err(de::Error::custom))
        .collect()
}

fn either<T>(ours: Vec<T>, theirs: Vec<T>) -> Vec<T> {
    if ours.is_empty() { theirs } else { ours }
}

impl NodeConfig {
    /// These settings, and those of `file` where these say nothing.
    pub fn over(self, file: NodeConfig) -> NodeConfig {
        NodeConfig {
            dir: self.dir.or(file.dir),
            listen: self.listen.or(file.listen),
            allow: either(self.allow, file.allow),
            export: either(self.export, file.export),
            export_writable: either(self.export_writable, file.export_writable),
            store: self.store.or(file.store),
            instance_credentials: self.instance_credentials.or(file.instance_credentials),
            guest_rate: self.guest_rate.or(file.guest_rate),
            advertise: self.advertise.or(file.advertise),
            quota: self.quota.or(file.quota),
            append_only: self.append_only.or(file.append_only),
            disk_timeout: self.disk_timeout.or(file.disk_timeout),
            metrics: self.metrics.or(file.metrics),
        }
    }
}
