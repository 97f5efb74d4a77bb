//! radixblk: a copy-on-write RAM disk that virtual machines use over vhost-user-blk.
//!
//! A guest's write goes through these modules, top to bottom:
//!
//! 1. `vhost` takes it off a virtqueue,
//! 2. `virtio` checks its descriptors and makes a request of them,
//! 3. `disk` applies bounds, faults and the write cache, by the rules in `durability`,
//! 4. `split` cuts it at page boundaries,
//! 5. `store` finds, copies or allocates each page in the radix tree.
//!
//! Above them, `cli` reads arguments, `control` serves the control socket, `crash` records and
//! replays write logs and `image` loads and exports images. `sandbox` confines the serving process,
//! `story` joins its trace with a guest's, and `harness` is the way in for fuzzers and the
//! benchmark. `tinyfs`, the filesystem's tools, stands alone.

#![deny(missing_docs)]

mod cli;
mod client;
mod control;
mod crash;
mod disk;
mod durability;
mod error;
#[doc(hidden)]
pub mod harness;
mod image;
mod memory;
mod server;
mod split;
mod store;
mod story;
mod tinyfs;
mod util;
mod vhost;
mod virtio;
mod vm;

pub use cli::fsck::{Arguments as FsckArguments, main as fsck_main};
pub use cli::mkfs::{Arguments as MkfsArguments, main as mkfs_main};
pub use cli::{command, main};
pub use client::{Disk, ExportOptions, ForkOptions, Keep, PowerCut, Server, ServerBuilder, Trace};
pub use control::protocol::{Effect, FaultRule, ListedFault, Operation, Status, When};
#[doc(inline)]
pub use crash::program as crash_test;
pub use disk::{TraceEvent, TracePiece};
pub use error::{Error, ErrorKind, Result};
pub use image::Format as ImageFormat;
pub use vhost::Poll;
pub use vm::{Command, Filesystem, Kernel, Output, Progress, Root, Vm, VmBuilder};

/// Has `cargo test` run the examples of the manual's page on the library.
#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct ManualPage;
