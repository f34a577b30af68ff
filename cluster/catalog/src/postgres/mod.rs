//! The catalog in PostgreSQL. It connects as PostgreSQL's own client, libpq, would. Nothing here shows the
//! URL, which may hold a password.

mod certificates;
mod connection;
mod passwords;
mod server;
mod settings;
mod tls;

pub(crate) use connection::Postgres;
pub(crate) use server::Server;

pub(crate) const HAS_CATALOG: &str = "SELECT 1 WHERE to_regclass('counters') IS NOT NULL";
