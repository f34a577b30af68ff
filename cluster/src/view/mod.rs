//! The catalog as others see it: a snapshot of now, and a report on a span of time.

mod report;
mod status;
