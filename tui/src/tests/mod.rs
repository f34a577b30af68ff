//! The console, driven by keys and read from a screen in memory.

// The snapshot's types gain fields, and these values must go on compiling.
#![allow(clippy::needless_update)]

mod fixture;
mod hard_cases;
mod keys;
mod screens;
