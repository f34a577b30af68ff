//! Carries out the steps that the machines of `decide::incident` ask for. No step decides what
//! comes after it.

mod executor;
mod mend;
mod obtain;
mod place;
mod recode;
mod retire;

pub(crate) use executor::Executor;
pub(super) use obtain::Material;
