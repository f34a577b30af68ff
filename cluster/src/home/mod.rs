//! What the owner has on this machine: the folder with the key, and the settings.

mod config;
mod folder;
mod rescue;
pub mod settings;
mod unknown_key;

pub use config::Config;
pub use folder::Home;
pub(crate) use rescue::RescueFolder;
