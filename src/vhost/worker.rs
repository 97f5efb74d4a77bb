//! One thread's service of its rings: batches while there are requests, a short poll, then sleep.
//!
//! A worker holds its `state` lock for as long as it is awake, and takes no other for a request.
//! Whoever changes a ring calls [`Worker::interrupt`], which makes it leave between two batches.

use std::fs::File;
use std::hint::spin_loop;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::alarm::Alarm;
use super::poll_window::PollWindow;
use super::vring::Vring;
use super::{Options, sigbus};
use crate::disk::{Disk, Origin, Port};
use crate::util::lock;
use crate::virtio::{GuestMemory, Queue, Served, Submissions};

/// What holds for all rings.
pub struct Setup {
    pub memory: GuestMemory,
    pub write_through: bool,
    pub submissions: Submissions,
    pub has_turn: bool,
}

/// The front end has taken memory away from under us.
pub struct MemoryLost;

struct Started {
    vring: Vring,
    queue: Queue,
    call: Option<Arc<File>>,
}

impl Started {
    fn interrupt_guest(&self) {
        if let Some(mut call) = self.call.as_deref() {
            // If this fails the front end has gone, and its socket will say so.
            let _ = call.write(&1u64.to_ne_bytes());
        }
    }
}

/// The rings as they were after the last interruption.
struct Rings {
    memory: GuestMemory,
    started: Vec<Started>,
}

struct State {
    rings: Option<Rings>,
    port: Port,
    window: PollWindow,
    alarm_is_set: bool,
}

pub struct Worker {
    /// This worker serves the queues `index`, `index + stride`, and so on.
    index: usize,
    stride: usize,
    disk: Arc<Disk>,
    /// While above zero, the worker stays away from `state`.
    interruptions: AtomicUsize,
    alarm: Alarm,
    state: Mutex<State>,
}

impl Worker {
    pub fn new(
        disk: &Arc<Disk>,
        options: &Options,
        index: usize,
        stride: usize,
    ) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            index,
            stride,
            disk: disk.clone(),
            interruptions: AtomicUsize::new(0),
            alarm: Alarm::new()?,
            state: Mutex::new(State {
                rings: None,
                port: Port::new(disk.clone()),
                window: PollWindow::new(options),
                alarm_is_set: false,
            }),
        }))
    }

    /// When this is readable, [`Self::run`] must be called.
    pub fn alarm(&self) -> RawFd {
        self.alarm.as_raw_fd()
    }

    /// Waits for the batch under way, and has the worker look at its rings afresh.
    pub fn interrupt(&self) {
        self.interruptions.fetch_add(1, SeqCst);
        let mut state = lock(&self.state);
        state.rings = None;
        self.interruptions.fetch_sub(1, SeqCst);
        state.alarm_is_set = true;
        self.alarm.set(Some(Duration::ZERO));
    }

    /// An interruption that never ends. It rings the alarm, so that the thread can end.
    pub fn close(&self) {
        self.interruptions.fetch_add(1, SeqCst);
        lock(&self.state).rings = None;
        self.alarm.set(Some(Duration::ZERO));
    }

    #[inline]
    fn must_leave(&self) -> bool {
        self.interruptions.load(Relaxed) != 0 || sigbus::has_faulted()
    }

    /// Serves `vrings` until there is nothing to do, or until interrupted.
    pub fn run(&self, vrings: &[Vring], setup: impl FnOnce() -> Setup) -> Result<(), MemoryLost> {
        let _shield = sigbus::Shield::raise(self.disk.addresses());
        let state = &mut *lock(&self.state);
        if std::mem::take(&mut state.alarm_is_set) {
            self.alarm.set(None);
        }
        if self.must_leave() {
            return Ok(());
        }
        let rings = state
            .rings
            .get_or_insert_with(|| self.find_rings(vrings, setup()));
        state.window.wake();
        while !rings.started.is_empty() {
            self.serve_and_poll(rings, &mut state.port, &mut state.window);
            let mut has_requests = false;
            for ring in &rings.started {
                has_requests |= !ring.queue.request_kick(&rings.memory);
            }
            if !has_requests || self.must_leave() {
                break;
            }
        }
        state.window.sleep();
        for ring in &rings.started {
            if let Some(position) = ring.queue.position(&rings.memory) {
                ring.vring.set_position(position);
            }
        }
        if let Some(patience) = rings
            .started
            .iter()
            .filter_map(|ring| ring.queue.patience())
            .min()
        {
            state.alarm_is_set = true;
            self.alarm.set(Some(patience));
        }
        if sigbus::has_faulted() {
            Err(MemoryLost)
        } else {
            Ok(())
        }
    }

    fn find_rings(&self, vrings: &[Vring], setup: Setup) -> Rings {
        let Setup {
            memory,
            write_through,
            submissions,
            has_turn,
        } = setup;
        let vrings = if has_turn { vrings } else { &[] };
        let mut started = Vec::new();
        for (vring, number) in vrings.iter().zip((self.index..).step_by(self.stride)) {
            let Some((layout, call)) = vring.if_started() else {
                continue;
            };
            let origin = Origin {
                queue: number as u16,
                write_through,
            };
            let (vring, queue) = (vring.clone(), Queue::new(origin, layout, &submissions));
            let ring = Started { vring, queue, call };
            match ring.queue.position(&memory) {
                // Completions may have come before this descriptor did, or just before a crash.
                Some(_) => started.push_mut(ring).interrupt_guest(),
                None => tracing::warn!("the ring of queue {number} is not in guest memory"),
            }
        }
        Rings { memory, started }
    }

    /// Serves batches, with kicks switched off, until the poll window passes with none.
    fn serve_and_poll(&self, rings: &mut Rings, port: &mut Port, window: &mut PollWindow) {
        let Rings { memory, started } = rings;
        for ring in started.iter() {
            ring.queue.suppress_kicks(memory);
        }
        while !self.must_leave() {
            let mut worked = false;
            for ring in started.iter_mut() {
                let served = ring.queue.serve(memory, port, || !sigbus::has_faulted());
                if let Served::Batch { interrupt } = served {
                    worked = true;
                    if interrupt {
                        ring.interrupt_guest();
                    }
                }
            }
            if worked {
                window.worked();
            } else if window.has_passed() {
                return;
            } else {
                spin_loop();
            }
        }
    }
}
