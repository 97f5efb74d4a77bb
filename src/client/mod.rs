//! The public handles: start or reach a server, and do all that its control socket offers.
//!
//! A [`Disk`] always works through the control socket, also when its [`Server`] is in this process,
//! so a program and the commands take the same path.

mod backing;
mod builder;
mod connection;
mod disk;
mod export;
mod fault;
mod fork;
mod power;
mod server;
mod trace;

pub use builder::ServerBuilder;
pub use disk::Disk;
pub use export::ExportOptions;
pub use fork::ForkOptions;
pub use power::{Keep, PowerCut};
pub use server::Server;
pub use trace::Trace;
