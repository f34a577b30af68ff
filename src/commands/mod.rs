//! A file for each command.

pub mod audit;
pub mod demo;
pub mod events;
pub mod get;
pub mod id;
pub mod init;
pub mod ls;
pub mod manuals;
pub mod node;
pub mod put;
pub mod recover;
pub mod repair;
pub mod report;
pub mod rm;
pub mod run;
pub mod serve;
pub mod status;
pub mod top;
