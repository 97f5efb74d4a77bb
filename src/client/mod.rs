//! The public handles: start or reach a server, and do all that its control socket offers.

mod connection;

pub use connection::{Connection, Error};
