//! Fields, groups and Reed-Solomon codes, and the kernels that compute in them.

pub(crate) mod bls;
pub(crate) mod gf128;
pub(crate) mod gf256;
pub(crate) mod kernel;
pub(crate) mod rs;
