//! A ring's settings as the front end makes them.
//!
//! A worker serves from a copy and takes no lock, so each change must be followed by an
//! interruption of that worker.

use std::fs::File;
use std::sync::{Arc, Mutex, MutexGuard};

use virtio_queue::{Queue, QueueT};

use crate::util::lock;
use crate::virtio::{Layout, MAX_QUEUE_SIZE};

/// How a worker learns of new requests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kicks {
    /// The front end has not started the ring, or has stopped it.
    Stopped,
    ByDescriptor,
    /// The front end sends none, and expects the ring to be polled.
    Never,
}

pub struct Settings {
    /// Holds the size, addresses and position. It is not used to reach the ring.
    pub queue: Queue,
    pub has_size: bool,
    pub has_addresses: bool,
    pub enabled: bool,
    pub kicks: Kicks,
    /// Written to interrupt the guest.
    pub call: Option<Arc<File>>,
}

impl Settings {
    /// The messages may come in any order, and the ring starts with the last of them.
    fn is_started(&self) -> bool {
        self.has_size && self.has_addresses && self.enabled && self.kicks != Kicks::Stopped
    }
}

#[derive(Clone)]
pub struct Vring(Arc<Mutex<Settings>>);

impl Vring {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Settings {
            queue: Queue::new(MAX_QUEUE_SIZE).expect("the largest size is a valid one"),
            has_size: false,
            has_addresses: false,
            enabled: false,
            kicks: Kicks::Stopped,
            call: None,
        })))
    }

    pub fn settings(&self) -> MutexGuard<'_, Settings> {
        lock(&self.0)
    }

    pub fn is_started(&self) -> bool {
        self.settings().is_started()
    }

    /// Where the ring lies and how to interrupt the guest, if it is to be served.
    pub fn if_started(&self) -> Option<(Layout, Option<Arc<File>>)> {
        let settings = self.settings();
        settings
            .is_started()
            .then(|| (Layout::from(&settings.queue), settings.call.clone()))
    }

    /// Where the front end started the ring, or where its worker last left it.
    pub fn position(&self) -> u16 {
        self.settings().queue.next_avail()
    }

    /// Sets what the front end is told when it stops the ring.
    pub fn set_position(&self, position: u16) {
        self.settings().queue.set_next_avail(position);
    }
}
