//! Bytes that another thread or the guest may change at any moment.
//!
//! A Rust reference promises that its bytes hold still, so none is ever made to a page or to guest
//! memory. A [`Span`] copies values in and out instead. Every method checks its bounds.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicU16;

use zerocopy::{FromBytes, IntoBytes};

/// `len` bytes that stay mapped, readable and writable for `'a`.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    start: *mut u8,
    len: usize,
    memory: PhantomData<&'a ()>,
}

impl<'a> From<&'a mut [u8]> for Span<'a> {
    fn from(bytes: &'a mut [u8]) -> Self {
        // SAFETY: the exclusive borrow keeps the bytes alive and unreferenced for `'a`.
        unsafe { Self::new(bytes.as_mut_ptr(), bytes.len()) }
    }
}

impl<'a> Span<'a> {
    /// # Safety
    /// The bytes must stay mapped for `'a`, and no reference but to atomics may point into them.
    #[inline(always)]
    pub unsafe fn new(start: *mut u8, len: usize) -> Self {
        let memory = PhantomData;
        Self { start, len, memory }
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn as_ptr(self) -> *mut u8 {
        self.start
    }

    /// The `len` bytes at `offset`, which must lie inside.
    #[inline(always)]
    pub fn slice(self, offset: usize, len: usize) -> Self {
        assert!(offset <= self.len && len <= self.len - offset);
        let start = self.start.wrapping_add(offset);
        Self { start, len, ..self }
    }

    /// The first `len` bytes, and the rest.
    #[inline(always)]
    pub fn split_at(self, len: usize) -> (Self, Self) {
        (self.slice(0, len), self.slice(len, self.len - len))
    }

    /// Both spans as one, if `next` begins where this one ends.
    #[inline]
    pub fn join(self, next: Self) -> Option<Self> {
        let len = self.len + next.len;
        (self.start.wrapping_add(self.len) == next.start).then_some(Self { len, ..self })
    }

    /// Whether every byte is zero. For most data the last word settles that, and a
    /// [`Self::probe`] has already loaded it.
    #[inline(always)]
    pub fn is_zero(self) -> bool {
        (self.len < 8 || self.read::<u64>(self.len - 8) == 0) && self.is_all_zero()
    }

    #[inline(never)]
    fn is_all_zero(self) -> bool {
        let lines = self.len / 64;
        let is_zero_line = |line| {
            self.read::<[u64; 8]>(64 * line)
                .iter()
                .fold(0, |a, b| a | b)
                == 0
        };
        (0..lines).all(is_zero_line) && (64 * lines..self.len).all(|at| self.read::<u8>(at) == 0)
    }

    /// Copies the value at `offset` out, so that what the caller checks is what it uses.
    #[inline(always)]
    pub fn read<T: FromBytes>(self, offset: usize) -> T {
        let source = self.slice(offset, size_of::<T>()).start.cast::<T>();
        // SAFETY: in bounds, aligned as each branch needs, and any bytes are a valid `T`.
        unsafe {
            match source.is_aligned() {
                true => source.read_volatile(),
                false => source.cast::<Unaligned<T>>().read_volatile().0,
            }
        }
    }

    #[inline(always)]
    pub fn write<T: IntoBytes>(self, offset: usize, value: T) {
        let target = self.slice(offset, size_of::<T>()).start.cast::<T>();
        // SAFETY: in bounds, aligned as each branch needs, and `T` has no padding to leak.
        unsafe {
            match target.is_aligned() {
                true => target.write_volatile(value),
                false => target
                    .cast::<Unaligned<T>>()
                    .write_volatile(Unaligned(value)),
            }
        }
    }

    /// Reads the last byte. If the file behind the span was cut short, the fault comes now, and
    /// not halfway through a copy to the disk.
    #[inline(always)]
    pub fn probe(self) {
        if let Some(last) = self.len.checked_sub(1) {
            self.read::<u8>(last);
        }
    }

    /// The aligned 16-bit word at `offset`.
    #[inline(always)]
    pub fn atomic_u16(self, offset: usize) -> &'a AtomicU16 {
        let word = self.slice(offset, 2).start.cast::<u16>();
        assert!(word.is_aligned());
        // SAFETY: in bounds, aligned and mapped for `'a`.
        unsafe { AtomicU16::from_ptr(word) }
    }

    /// Overwrites all of `self` with `source`, which has the same length.
    #[inline(always)]
    pub fn copy_from(self, source: Span) {
        assert_eq!(self.len, source.len);
        // SAFETY: both spans are mapped for this length, and `copy` allows overlap.
        unsafe { ptr::copy(source.start, self.start, self.len) }
    }

    pub fn copy_from_slice(self, source: &[u8]) {
        assert_eq!(self.len, source.len());
        // SAFETY: equal lengths; no reference points into a span, so they do not overlap.
        unsafe { ptr::copy_nonoverlapping(source.as_ptr(), self.start, self.len) }
    }

    pub fn copy_to_slice(self, target: &mut [u8]) {
        Span::from(target).copy_from(self);
    }

    #[inline(always)]
    pub fn zero(self) {
        // SAFETY: the span is mapped and writable for its length.
        unsafe { self.start.write_bytes(0, self.len) }
    }
}

#[repr(C, packed)]
struct Unaligned<T>(T);
