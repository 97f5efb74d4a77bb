//! The dirty log: one bit for each 4 KiB of guest memory, by which a migration learns what we wrote.
//!
//! vhost-user-backend gives the log only to the regions that exist when it arrives. [`DirtyLog`]
//! wraps its bitmap and remembers the log, so that [`inherit`] can pass it on to later regions.
//! Nothing here runs unless the front end has switched logging on.

use std::io;
use std::sync::{Arc, Mutex};

use vhost_user_backend::bitmap::{
    AtomicBitmapMmap, BitmapMmapRegion, BitmapReplace, MemRegionBitmap, MmapLogReg,
};
use vm_memory::bitmap::{Bitmap, WithBitmapSlice};
use vm_memory::mmap::NewBitmap;
use vm_memory::{GuestMemoryBackend, GuestMemoryRegion, MmapRegion};

use super::MemoryMap;
use crate::util::lock;

/// One region's view of the log.
#[derive(Clone, Debug, Default)]
pub struct DirtyLog {
    bits: BitmapMmapRegion,
    log: Arc<Mutex<Option<Arc<MmapLogReg>>>>,
}

/// A log that has proved large enough for one region.
pub struct Fitted(AtomicBitmapMmap, Arc<MmapLogReg>);

/// Gives the log of the `old` regions to those of `new` that have none.
pub fn inherit(old: &MemoryMap, new: &MemoryMap) {
    let log_of = |region: &MmapRegion<DirtyLog>| lock(&region.bitmap().log).clone();
    let Some(log) = old.iter().find_map(|region| log_of(region)) else {
        return;
    };
    for region in new.iter().filter(|region| log_of(region).is_none()) {
        // A log that is too small is left from an earlier migration. The next one brings its own.
        if let Ok(fitted) = Fitted::new(region, log.clone()) {
            MmapRegion::bitmap(region).replace(fitted);
        }
    }
}

impl MemRegionBitmap for Fitted {
    fn new<R: GuestMemoryRegion>(region: &R, log: Arc<MmapLogReg>) -> io::Result<Self> {
        let too_small = |_| io::Error::other("the dirty log is too small for the guest's memory");
        Ok(Self(
            AtomicBitmapMmap::new(region, log.clone()).map_err(too_small)?,
            log,
        ))
    }
}

impl BitmapReplace for DirtyLog {
    type InnerBitmap = Fitted;

    fn replace(&self, Fitted(bits, log): Fitted) {
        self.bits.replace(bits);
        *lock(&self.log) = Some(log);
    }
}

impl NewBitmap for DirtyLog {
    fn with_len(_len: usize) -> Self {
        Self::default()
    }
}

impl WithBitmapSlice<'_> for DirtyLog {
    type S = BitmapMmapRegion;
}

impl Bitmap for DirtyLog {
    fn mark_dirty(&self, offset: usize, len: usize) {
        // The bit is set with relaxed ordering, and must not be seen before the bytes are.
        std::sync::atomic::fence(std::sync::atomic::Ordering::Release);
        self.bits.mark_dirty(offset, len);
    }

    fn dirty_at(&self, offset: usize) -> bool {
        self.bits.dirty_at(offset)
    }

    fn slice_at(&self, offset: usize) -> BitmapMmapRegion {
        self.bits.slice_at(offset)
    }
}
