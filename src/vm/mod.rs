//! Virtual machines.

#[allow(dead_code)]
pub mod virtiofs;
