//! Which of a disk's front ends is served.
//!
//! Two guests that mount one disk would ruin it, so only one front end has the turn. A second may
//! connect and negotiate, as the destination of a live migration must, but its requests wait.
//!
//! Invariant: a turn has ended, and its last batch with it, before the next begins. The line's lock
//! is taken before a worker's, and never by a worker that is serving.

use std::sync::{Arc, Mutex};

use super::device::Device;
use crate::util::lock;

/// The connected front ends, in the order they came.
#[derive(Default)]
pub struct FrontEnds(Mutex<Vec<Arc<Device>>>);

impl FrontEnds {
    pub fn devices(&self) -> Vec<Arc<Device>> {
        lock(&self.0).clone()
    }

    pub fn join(&self, device: &Arc<Device>) {
        lock(&self.0).push(device.clone());
    }

    /// A front end has shown itself. It gets a free disk now, long before it starts a ring, so
    /// that it does not lose the disk while its guest boots or is paused.
    pub fn greet(&self, device: &Device) {
        let line = lock(&self.0);
        if holder(&line).is_none() {
            device.begin_turn(None);
        }
    }

    /// A front end without the turn has started its first ring. A migration's destination does
    /// that just after the source has stopped its own.
    pub fn ask(&self, device: &Device) {
        let line = lock(&self.0);
        match holder(&line) {
            _ if device.has_turn() => {}
            None => device.begin_turn(None),
            Some(source) if source.has_migrated_away() => {
                source.end_turn();
                device.begin_turn(Some(source));
                tracing::info!("the guest has migrated; the disk follows it");
            }
            Some(_) => tracing::warn!(
                "the disk serves another VM, so this one's requests wait until that one leaves; \
                 `radixblk fork` gives each VM a disk of its own"
            ),
        }
    }

    /// Takes a closed device out of the line.
    pub fn leave(&self, device: &Arc<Device>) {
        let mut line = lock(&self.0);
        line.retain(|other| !Arc::ptr_eq(other, device));
        if holder(&line).is_none()
            && let Some(next) = line.iter().find(|next| next.was_greeted())
        {
            next.begin_turn(None);
        }
    }
}

fn holder(line: &[Arc<Device>]) -> Option<&Device> {
    line.iter()
        .map(Arc::as_ref)
        .find(|device| device.has_turn())
}
