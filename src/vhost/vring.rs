//! A ring's settings as the front end makes them.
//!
//! This is vhost-user-backend's own ring, wrapped for one purpose: every change interrupts the
//! ring's worker, which can therefore serve from a copy and take no lock.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard, OnceLock, Weak};

use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::{Error as QueueError, QueueT};
use vmm_sys_util::event::EventNotifier;

use super::SharedMemoryMap;
use super::worker::Worker;
use crate::virtio::Layout;

type Guard<'a> = MutexGuard<'a, VringState<SharedMemoryMap>>;

#[derive(Default)]
struct Links {
    worker: OnceLock<Weak<Worker>>,
    kicked: AtomicBool,
}

#[derive(Clone)]
pub struct Vring {
    inner: VringMutex<SharedMemoryMap>,
    links: Arc<Links>,
}

impl Vring {
    /// From now on, changes interrupt `worker`.
    pub fn assign(&self, worker: &Arc<Worker>) {
        self.links.worker.get_or_init(|| Arc::downgrade(worker));
    }

    pub fn is_started(&self) -> bool {
        is_started(&self.get_ref())
    }

    /// Where the ring lies and how to interrupt the guest, if it is to be served.
    pub fn if_started(&self) -> Option<(Layout, Option<EventNotifier>)> {
        let state = Some(self.get_ref()).filter(is_started)?;
        let call = state.get_call().as_ref().map(EventNotifier::try_clone);
        let warn = |error: &io::Error| tracing::warn!("cannot interrupt the guest: {error}");
        let call = call.and_then(|call| call.inspect_err(warn).ok());
        Some((state.get_queue().into(), call))
    }

    /// Sets what the front end is told when it stops the ring.
    pub fn set_position(&self, position: u16) {
        self.inner.set_queue_next_avail(position);
    }

    pub fn was_kicked(&self) -> bool {
        self.links.kicked.load(Relaxed)
    }

    fn changed(&self) {
        if let Some(worker) = self.links.worker.get().and_then(Weak::upgrade) {
            worker.interrupt();
        }
    }
}

fn is_started(state: &Guard) -> bool {
    state.is_enabled() && state.get_queue().ready()
}

impl<'a> VringStateGuard<'a, SharedMemoryMap> for Vring {
    type G = Guard<'a>;
}

impl<'a> VringStateMutGuard<'a, SharedMemoryMap> for Vring {
    type G = Guard<'a>;
}

/// Defines methods that call the wrapped ring's, and then the method named after `then`.
macro_rules! forward {
    ($(fn $name:ident($($arg:ident: $type:ty),*) -> $result:ty $(, then $after:ident)?;)*) => {$(
        fn $name(&self, $($arg: $type),*) -> $result {
            let result = self.inner.$name($($arg),*);
            $(self.$after();)?
            result
        }
    )*};
}

impl VringT<SharedMemoryMap> for Vring {
    fn new(memory: SharedMemoryMap, max_size: u16) -> Result<Self, QueueError> {
        Ok(Self {
            inner: VringMutex::new(memory, max_size)?,
            links: Arc::default(),
        })
    }

    forward! {
        fn set_enabled(enabled: bool) -> (), then changed;
        fn set_queue_ready(ready: bool) -> (), then changed;
        fn set_queue_size(size: u16) -> (), then changed;
        fn set_queue_info(table: u64, avail: u64, used: u64) -> Result<(), QueueError>, then changed;
        fn set_call(file: Option<File>) -> (), then changed;
        // The features that carry this flag interrupt every worker.
        fn set_queue_event_idx(enabled: bool) -> ();
        fn set_kick(file: Option<File>) -> ();
        fn set_err(file: Option<File>) -> ();
        fn set_queue_next_avail(position: u16) -> ();
        fn set_queue_next_used(position: u16) -> ();
        fn queue_next_avail() -> u16;
        fn get_ref() -> Guard<'_>;
        fn get_mut() -> Guard<'_>;
        fn add_used(head: u16, len: u32) -> Result<(), QueueError>;
        fn signal_used_queue() -> io::Result<()>;
        fn enable_notification() -> Result<bool, QueueError>;
        fn disable_notification() -> Result<(), QueueError>;
        fn needs_notification() -> Result<bool, QueueError>;
    }

    /// Answers from our own copy: only workers, which survive a SIGBUS, touch guest memory.
    fn queue_used_idx(&self) -> Result<u16, QueueError> {
        Ok(self.queue_next_avail())
    }

    /// Never fails: an error would end the worker.
    fn read_kick(&self) -> io::Result<bool> {
        self.links.kicked.store(true, Relaxed);
        Ok(self.inner.read_kick().unwrap_or(false))
    }
}
