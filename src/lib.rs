//! A copy-on-write RAM disk for virtual machines, which a test can fork, break and cut the power to.
//!
//! This boots a Linux guest, forks its disk, cuts the power, and reads what is left:
//!
//! ```no_run
//! use radixblk::{Keep, Server, Vm};
//!
//! fn main() -> radixblk::Result {
//!     let server = Server::builder().size(1 << 30).volatile_cache(true).start()?;
//!     let disk = server.disk();
//!
//!     // The guest sees the host's programs, and runs them on a new ext4 filesystem.
//!     let mut vm = Vm::builder().disk(&disk).boot()?;
//!     vm.run(["sh", "-c", "echo first >notes && sync"])?;
//!     let earlier = disk.fork()?;
//!     vm.run(["sh", "-c", "echo second >>notes && sync"])?;
//!
//!     disk.power_cut(Keep::Random { seed: 7 })?;
//!     assert!(vm.run(["sh", "-c", "echo third >>notes && sync notes"]).is_err());
//!     drop(vm);
//!
//!     // A new guest turns the power on again, and its kernel recovers the filesystem.
//!     let mut vm = Vm::builder().disk(&disk).boot()?;
//!     assert_eq!(vm.run(["cat", "notes"])?.stdout, b"first\nsecond\n");
//!     let mut vm = Vm::builder().disk(&earlier).boot()?;
//!     assert_eq!(vm.run(["cat", "notes"])?.stdout, b"first\n");
//!     Ok(())
//! }
//! ```
//!
//! | type | what it is |
//! |---|---|
//! | [`Server`] | Serves a disk over vhost-user-blk, from threads of your process. |
//! | [`Disk`] | A served disk: snapshots, forks, exports, [faults](FaultRule), power cuts, traces. |
//! | [`Vm`] | A Linux guest in QEMU that runs commands on such a disk. It needs no root. |
//! | [`CrashTest`](crash_test::CrashTest) | Checks each state that a power cut could leave of a program's files. |
//! | [`Error`] | Why any call failed, with an [`ErrorKind`] to match on. |
//!
//! Each of the first three cleans up after itself when it is dropped. None installs a signal
//! handler or a sandbox in your process. `docs/library.md` is the guide to this crate, and
//! `docs/overview.md` explains its terms.
//!
//! With `default-features = false` the crate has only servers and disks. The feature `vm` adds
//! guests, `crash-test` adds crash tests, and `cli` adds the programs.
//!
//! # Reading the source
//!
//! A guest's write goes through these modules, top to bottom:
//!
//! 1. `vhost` wakes up for it (`vhost/worker.rs`),
//! 2. `virtio` takes it off a queue, checks its descriptors and makes a request of them,
//! 3. `disk` applies bounds, faults and the write cache, by the rules in `durability`,
//! 4. `split` cuts it at page boundaries,
//! 5. `store` finds, copies or allocates each page in the radix tree.
//!
//! A call such as [`Disk::snapshot`] starts in `client`, crosses the control socket as a message of
//! `control`, and is carried out by `server` on a `disk`. `docs/architecture.md` has all the layers.

#![deny(missing_docs)]
// Features leave out whole modules, and so the only users of some items in the layers below.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

#[cfg(feature = "cli")]
mod cli;
mod client;
mod control;
#[cfg(feature = "crash-test")]
pub mod crash_test;
mod disk;
mod durability;
mod error;
// Public only so that the fuzzers and the benchmark, which are other crates, can reach it.
#[doc(hidden)]
#[cfg(feature = "harness")]
pub mod harness;
mod image;
mod memory;
mod nbd;
#[cfg(feature = "vm")]
#[path = "agent/protocol/mod.rs"]
#[allow(dead_code, reason = "some of it is only for the agent")]
mod protocol;
mod server;
mod split;
mod store;
#[cfg(feature = "cli")]
mod story;
#[cfg(feature = "vm")]
mod tinyfs;
mod util;
mod vhost;
mod virtio;
#[cfg(feature = "vm")]
mod vm;
mod writelog;

#[cfg(feature = "cli")]
pub use cli::fsck::{Arguments as FsckArguments, main as fsck_main};
#[cfg(feature = "cli")]
pub use cli::mkfs::{Arguments as MkfsArguments, main as mkfs_main};
#[cfg(feature = "cli")]
pub use cli::{command, main};
pub use client::{Disk, ExportOptions, ForkOptions, Keep, PowerCut, Server, ServerBuilder, Trace};
pub use control::protocol::{Effect, FaultRule, ListedFault, Operation, Status, When};
pub use disk::{TraceEvent, TracePiece};
pub use error::{Error, ErrorKind, Result};
pub use image::Format as ImageFormat;
pub use vhost::Poll;
#[cfg(feature = "vm")]
pub use vm::{
    Accelerator, Child, ChildOutput, Command, Filesystem, Kernel, Output, Progress, Root, User, Vm,
    VmBuilder,
};

/// Has `cargo test` run the examples of the manual's page on the library.
#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct ManualPage;
