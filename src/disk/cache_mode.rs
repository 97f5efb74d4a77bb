//! Whether the guest expects its writes to be durable with no flush.
//!
//! A guest chooses once, and QEMU does not repeat the choice when it reconnects. So the choice
//! belongs to the disk and not to the connection, and a state file keeps it.

use super::Disk;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheMode {
    /// No guest has used the disk yet.
    Unused,
    WriteBack,
    /// The guest began on another server, and what it chose there is not known. Its first flush
    /// shows that it is write-back, because a guest that chose write-through sends none.
    Unknown,
    /// `chooser` tells the front end that chose it from most others. 14 bits of it are kept.
    WriteThrough {
        chooser: u16,
    },
}

impl CacheMode {
    pub fn write_through(chooser: u32) -> Self {
        let chooser = (chooser % (1 << 14)) as u16;
        Self::WriteThrough { chooser }
    }
}

impl Disk {
    pub fn cache_mode(&self) -> CacheMode {
        let bits = self.volume.cache_mode();
        match bits % 4 {
            0 => CacheMode::Unused,
            1 => CacheMode::WriteBack,
            2 => CacheMode::Unknown,
            _ => CacheMode::WriteThrough { chooser: bits / 4 },
        }
    }

    pub fn set_cache_mode(&self, mode: CacheMode) {
        self.volume.set_cache_mode(match mode {
            CacheMode::Unused => 0,
            CacheMode::WriteBack => 1,
            CacheMode::Unknown => 2,
            CacheMode::WriteThrough { chooser } => 3 + chooser * 4,
        });
    }

    /// Whether the mode is still unknown, so that no write may be lost.
    pub(super) fn may_be_write_through(&self) -> bool {
        if self.cache_mode() != CacheMode::Unknown {
            return false;
        }
        let has_flushed = self.counters().flushes > 0;
        if has_flushed {
            self.set_cache_mode(CacheMode::WriteBack);
        }
        !has_flushed
    }
}
