//! The only layer that knows vhost-user: the protocol by which a front end, such as QEMU, hands us
//! the guest's memory and rings over a socket.
//!
//! | file | job |
//! |---|---|
//! | `server` | accept front ends |
//! | `front_ends` | serve one of them at a time |
//! | `device` | answer a front end's messages |
//! | `worker`, `poll_window`, `alarm` | serve rings on one thread: poll, then sleep |
//! | `vring` | stop a worker when the front end changes one of its rings |
//! | `memory_file`, `sigbus` | survive memory that is not what the front end said |
//! | `dirty_log` | tell a migration which pages we wrote |

mod alarm;
mod device;
mod dirty_log;
mod front_ends;
mod memory_file;
mod poll_window;
mod server;
mod sigbus;
mod vring;
mod worker;

use std::time::Duration;

pub use server::Server;
pub use sigbus::install as install_sigbus_handler;

/// A thread's queues are bits in one word.
pub const MAX_QUEUES: u16 = 64;

/// How long a serving thread looks for more requests before it sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Poll {
    /// It sleeps at once.
    Never,
    /// This long, but not at all while that does not pay.
    Window(Duration),
    /// It never sleeps while a guest runs, and so takes a whole core.
    Always,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// From 1 to [`MAX_QUEUES`].
    pub num_queues: u16,
    /// At least 1. Queue `n` is served by thread `n % threads`.
    pub threads: usize,
    pub poll: Poll,
    /// The CPUs that the threads are bound to, in turn. Empty for no binding.
    pub pin: Vec<usize>,
}

type MemoryMap = vm_memory::GuestMemoryMmap<dirty_log::DirtyLog>;
type SharedMemoryMap = vm_memory::GuestMemoryAtomic<MemoryMap>;
