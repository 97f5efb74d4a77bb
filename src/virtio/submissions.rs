//! Finds out which requests a guest had under way together.
//!
//! A flush covers only the writes that had completed when it was submitted. The rings carry no
//! time, but a request that is on a ring already cannot have waited for a batch that is only about
//! to complete. So just before each batch completes, every ring of the device is looked at.
//!
//! A request that comes after that look counts as having waited for the batch, although the guest
//! may not have noticed its completion yet. So a correct guest is never taken for a faulty one.
//! This is done only for a disk with a volatile cache or a write log.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use super::ring::Ring;
use super::{GuestMemory, Layout};
use crate::disk::Port;
use crate::util::lock;

/// What has been seen on the rings of one device.
#[derive(Clone, Default)]
pub struct Submissions(Arc<Mutex<Vec<WatchedRing>>>);

struct WatchedRing {
    queue: u16,
    layout: Layout,
    sightings: VecDeque<Sighting>,
    /// Where its next batch begins, unless batches were served in the meantime with no watch.
    next_batch: Option<u16>,
}

/// The requests before `end` were on the ring while the disk's count was still `completed`.
struct Sighting {
    end: u16,
    completed: u64,
}

impl Submissions {
    /// Watches a ring until the result is dropped.
    pub fn watch(&self, queue: u16, layout: Layout) -> Watch {
        lock(&self.0).push(WatchedRing {
            queue,
            layout,
            sightings: VecDeque::new(),
            next_batch: None,
        });
        let all = self.clone();
        Watch { all, queue }
    }
}

pub struct Watch {
    all: Submissions,
    queue: u16,
}

impl Watch {
    /// Tells `port` what each of the `count` requests from `first` on has waited for.
    pub fn begin_batch(&self, ring: &Ring, first: u16, count: u16, port: &mut Port) {
        let mut rings = lock(&self.all.0);
        let own = rings.iter_mut().find(|ring| ring.queue == self.queue);
        let own = own.expect("the ring is watched");
        let expected = own.next_batch.replace(first.wrapping_add(count));
        if expected.is_some_and(|expected| expected != first) {
            own.sightings.clear();
        }
        let now = port.completed();
        port.set_waited_for((0..count).map(|nth| {
            let is_past = |sighting: &mut Sighting| {
                let ahead = sighting.end.wrapping_sub(first.wrapping_add(nth));
                !(1..=ring.size()).contains(&ahead)
            };
            while own.sightings.pop_front_if(is_past).is_some() {}
            own.sightings.front().map_or(now, |first| first.completed)
        }));
    }

    /// Notes what is on every ring, and then counts the port's batch as completed.
    pub fn complete_batch(&self, memory: &GuestMemory, port: &mut Port) {
        let mut rings = lock(&self.all.0);
        let completed = port.completed();
        for watched in rings.iter_mut() {
            let Some(ring) = Ring::new(&watched.layout, memory) else {
                continue;
            };
            let end = ring.pending(0);
            let is_news = watched.sightings.back().is_none_or(|last| last.end != end);
            // Only a guest that moves its index back and forth can reach this limit.
            if is_news && watched.sightings.len() <= ring.size().into() {
                watched.sightings.push_back(Sighting { end, completed });
            }
        }
        port.complete();
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        lock(&self.all.0).retain(|ring| ring.queue != self.queue);
    }
}
