//! The `writeback` field of the configuration, and what follows from it for the disk's cache mode.
//!
//! QEMU reads the field once, when it starts, and passes on only the guest's changes. It does
//! neither when it reconnects. So a write is volatile only if the guest surely knows that.

use crate::disk::CacheMode;

/// What one front end has learnt of the field over this connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Writeback {
    #[default]
    Unread,
    Read(bool),
    Chosen(bool),
}

/// Where a front end's rings stand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rings {
    Stopped,
    /// Its guest has only just started the device.
    AtStart,
    InUse,
}

impl Writeback {
    /// The value that the front end in `process` reads. A new VM finds the cache on.
    pub fn read(&mut self, mode: CacheMode, process: u32) -> bool {
        match *self {
            Self::Read(value) | Self::Chosen(value) => value,
            Self::Unread => {
                let value = mode != CacheMode::write_through(process);
                *self = Self::Read(value);
                value
            }
        }
    }

    /// What becomes of the disk's `mode` while this front end has the turn.
    pub fn settle(self, mode: CacheMode, process: u32, rings: Rings) -> CacheMode {
        match (self, mode, rings) {
            (Self::Chosen(true), ..) => CacheMode::WriteBack,
            (Self::Chosen(false) | Self::Read(false), ..) => CacheMode::write_through(process),
            (_, CacheMode::Unused, Rings::InUse) => CacheMode::Unknown,
            (_, CacheMode::Unused, Rings::AtStart) | (Self::Read(true), _, Rings::AtStart) => {
                CacheMode::WriteBack
            }
            _ => mode,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn write_through_holds_for_the_same_guest_and_not_for_a_new_vm() {
        let chosen = Writeback::Chosen(false).settle(CacheMode::Unused, 7, Rings::Stopped);
        assert_eq!(chosen, CacheMode::write_through(7));
        assert!(!Writeback::Unread.read(chosen, 7));
        assert_eq!(Writeback::Unread.settle(chosen, 8, Rings::AtStart), chosen);

        let mut other = Writeback::Unread;
        assert!(other.read(chosen, 8));
        assert_eq!(other.settle(chosen, 8, Rings::InUse), chosen, "it migrated");
        assert_eq!(
            other.settle(chosen, 8, Rings::AtStart),
            CacheMode::WriteBack
        );
    }
}
