//! One serving process: its disks, their sockets, the control requests and the sandbox.
//!
//! A control request arrives on a thread that the `listener` started. There the `session` reads it
//! and `requests` carries it out on a disk of the `registry`. None of them touches a path, so all
//! of it works inside the `sandbox`.

mod listener;
pub mod registry;
mod requests;
pub mod sandbox;
mod session;
