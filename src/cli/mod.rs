//! The cli layer.

pub mod units;
