//! Carries out the steps that the machines of `decide::incident` ask for. No step decides what
//! comes after it.

mod bench;
mod mend;
mod obtain;
mod place;
mod recode;
mod retire;

pub(crate) use bench::Bench;
