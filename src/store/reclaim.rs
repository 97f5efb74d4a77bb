//! Frees what trees have let go of, on a thread of its own that sleeps while there is nothing.
//!
//! A retired page takes three steps: a pause of its volume, after which no worker can see it; the
//! drop of its reference, which may free it; and, if nobody has used it again soon, its return to
//! the kernel.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Condvar, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::arena::Arena;
use super::free::PageSet;
use super::sync::{Mutex, lock};
use super::tree::Subtree;
use super::volume::Core;

/// How long retired pages gather, which bounds how often a busy volume is paused.
const GATHER: Duration = Duration::from_millis(20);
/// Freed pages keep their memory for one or two of these, in case writes want it again.
const STAY_WARM: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Inbox {
    /// References that no worker can see any more.
    unreachable: Vec<Subtree>,
    /// The volumes that have had workers, by address.
    volumes: HashMap<usize, Arc<Core>>,
    woken: bool,
    stopping: bool,
}

struct Shared {
    arena: Arc<Arena>,
    /// Never held for long, nor while waiting for another lock.
    inbox: Mutex<Inbox>,
    doorbell: Condvar,
    /// Held while pages are on their way to a free list, so a writer can wait for them.
    round: Mutex<()>,
}

pub struct Reclaimer {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Reclaimer {
    pub fn new(arena: Arc<Arena>) -> Self {
        let shared = Arc::new(Shared {
            arena,
            inbox: Mutex::default(),
            doorbell: Condvar::new(),
            round: Mutex::new(()),
        });
        let thread = Mutex::new(None);
        Self { shared, thread }
    }

    /// Starts the thread. Without it, pages are freed only by [`Self::collect_all`].
    pub fn start(&self) -> io::Result<()> {
        let shared = self.shared.clone();
        let builder = thread::Builder::new().name("reclaim".into());
        *lock(&self.thread) = Some(builder.spawn(move || shared.run())?);
        Ok(())
    }

    /// From now on, looks for retired pages in `volume`.
    pub fn watch(&self, volume: &Arc<Core>) {
        let volumes = &mut lock(&self.shared.inbox).volumes;
        volumes.insert(Arc::as_ptr(volume).addr(), volume.clone());
    }

    /// Takes what the workers of `volume` left behind, for the last time.
    pub fn forget(&self, volume: &Arc<Core>) {
        let address = Arc::as_ptr(volume).addr();
        if lock(&self.shared.inbox).volumes.remove(&address).is_some() {
            let (mut retired, mut spare) = (Vec::new(), PageSet::default());
            volume.take_retired(&self.shared.arena, &mut retired, &mut spare);
            self.shared.arena.free(&spare);
            self.release(retired);
        }
    }

    /// Drops references that no worker can see, in the background.
    pub fn release(&self, subtrees: impl IntoIterator<Item = Subtree>) {
        lock(&self.shared.inbox).unreachable.extend(subtrees);
        self.wake();
    }

    pub fn wake(&self) {
        if !std::mem::replace(&mut lock(&self.shared.inbox).woken, true) {
            self.shared.doorbell.notify_one();
        }
    }

    /// Frees now what has been retired. That pauses only the volumes that were about to be paused.
    pub fn collect_retired(&self) {
        if self.shared.collect(Core::has_retired) {
            self.wake();
        }
    }

    /// Frees all that can be freed, the workers' spare pages too, before it returns.
    pub fn collect_all(&self) {
        if self.shared.collect(|_| true) {
            self.wake();
        }
    }
}

impl Drop for Reclaimer {
    fn drop(&mut self) {
        lock(&self.shared.inbox).stopping = true;
        self.shared.doorbell.notify_one();
        lock(&self.thread).take().map(JoinHandle::join);
    }
}

impl Shared {
    fn run(&self) {
        let mut cool_at: Option<Instant> = None;
        loop {
            let timeout = cool_at.map_or(Duration::MAX, |at| at - Instant::now());
            let idle = |inbox: &mut Inbox| !inbox.woken && !inbox.stopping;
            let waited = self
                .doorbell
                .wait_timeout_while(lock(&self.inbox), timeout, idle);
            let (inbox, _) = waited.unwrap_or_else(PoisonError::into_inner);
            let (woken, stopping) = (inbox.woken, inbox.stopping);
            drop(inbox);
            if stopping {
                return;
            }
            if woken {
                thread::sleep(GATHER);
                lock(&self.inbox).woken = false;
                self.collect(Core::has_retired);
                cool_at.get_or_insert_with(|| Instant::now() + STAY_WARM);
            }
            if cool_at.take_if(|at| *at <= Instant::now()).is_some() {
                let _round = lock(&self.round);
                if self.arena.cool() {
                    cool_at = Some(Instant::now() + STAY_WARM);
                }
            }
        }
    }

    /// Frees what the `chosen` volumes have retired. Returns whether there was anything.
    fn collect(&self, chosen: impl Fn(&Core) -> bool) -> bool {
        let _round = lock(&self.round);
        let mut inbox = lock(&self.inbox);
        let mut retired = std::mem::take(&mut inbox.unreachable);
        let volumes = inbox.volumes.values().filter(|volume| chosen(volume));
        let volumes: Vec<Arc<Core>> = volumes.cloned().collect();
        drop(inbox);
        let mut freed = PageSet::default();
        for volume in volumes {
            volume.take_retired(&self.arena, &mut retired, &mut freed);
        }
        for subtree in retired {
            subtree.release(&self.arena, &mut |page| freed.insert(page));
        }
        self.arena.free(&freed);
        freed.len() > 0
    }
}
