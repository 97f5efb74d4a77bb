//! The language of the control socket `S.ctl` beside each disk: lines of JSON, open to the owner
//! alone. `client` and `server` both speak it.
//!
//! The messages are in `protocol`, and docs/control-protocol.md describes them for other languages.
//! `wire` sends and receives them, and `socket` makes and reaches the socket files.

mod fault_rule;
pub mod protocol;
pub mod socket;
mod status;
pub mod wire;
