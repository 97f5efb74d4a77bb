//! The control socket `S.ctl` beside each disk: lines of JSON, open to the owner alone.
//!
//! A request travels from `client` over the `wire` to a thread that the `listener` started. There
//! the `session` reads it and `commands` carries it out on a disk of the `host`. Its types are in
//! `protocol`, and docs/control-protocol.md describes them for other languages.
//!
//! The serving end never touches a path, so all of it works inside the sandbox.

pub mod client;
mod commands;
mod fault_rule;
pub mod host;
mod listener;
pub mod protocol;
mod session;
pub mod socket;
mod wire;
