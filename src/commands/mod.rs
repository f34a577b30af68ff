//! A file for each command.

pub mod adopt;
pub mod audit;
pub mod demo;
pub mod doctor;
pub mod events;
mod flags;
pub mod get;
pub mod grant;
pub mod id;
pub mod init;
pub mod ls;
pub mod manuals;
pub mod move_catalog;
pub mod node;
pub mod plan;
pub mod put;
pub mod recover;
pub mod repair;
pub mod report;
pub mod rm;
pub mod run;
pub mod serve;
pub mod status;
pub mod top;
