//! A node's settings, which come as flags, from the environment, or from a file.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use cluster::{setting, settings};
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
    #[serde(deserialize_with = "owners")]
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
    /// Call the disk unavailable when it takes this long [default: 10s]
    #[arg(long, env = "HOLDFAST_NODE_DISK_TIMEOUT", value_name = "DURATION", value_parser = settings::duration)]
    #[serde(deserialize_with = "duration")]
    pub disk_timeout: Option<Duration>,
    /// Serve /metrics and /health on this TCP address
    #[arg(long, env = "HOLDFAST_NODE_METRICS", value_name = "ADDR", value_parser = settings::listen)]
    #[serde(deserialize_with = "listen")]
    pub metrics: Option<SocketAddr>,
}

setting!(listen, SocketAddr, settings::listen);
setting!(address, Address, str::parse::<Address>);
setting!(size, u64, settings::size);
setting!(duration, Duration, settings::duration);

fn owners<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<PeerId>, D::Error> {
    settings::one_or_many(from, |id| vec![id])?
        .iter()
        .map(|id| id.parse().map_err(de::Error::custom))
        .collect()
}

impl NodeConfig {
    /// These settings, and those of `file` where these say nothing.
    pub fn over(self, file: NodeConfig) -> NodeConfig {
        NodeConfig {
            dir: self.dir.or(file.dir),
            listen: self.listen.or(file.listen),
            allow: if self.allow.is_empty() { file.allow } else { self.allow },
            advertise: self.advertise.or(file.advertise),
            quota: self.quota.or(file.quota),
            append_only: self.append_only.or(file.append_only),
            disk_timeout: self.disk_timeout.or(file.disk_timeout),
            metrics: self.metrics.or(file.metrics),
        }
    }
}
