//! One entry of a descriptor table, copied out of guest memory.

use crate::memory::Span;

pub const DESCRIPTOR_SIZE: usize = 16;

#[derive(Clone, Copy)]
pub struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub flags: u16,
    pub next: u16,
}

impl Descriptor {
    /// Entry `index` of `table`, if it has one.
    #[inline(always)]
    pub fn read(table: Span, index: u16) -> Option<Self> {
        let at = usize::from(index) * DESCRIPTOR_SIZE;
        if at + DESCRIPTOR_SIZE > table.len() {
            return None;
        }
        let rest = u64::from_le(table.read(at + 8));
        Some(Self {
            address: u64::from_le(table.read(at)),
            len: rest as u32,
            flags: (rest >> 32) as u16,
            next: (rest >> 48) as u16,
        })
    }

    #[inline(always)]
    pub fn has(self, flag: u32) -> bool {
        u32::from(self.flags) & flag != 0
    }
}
