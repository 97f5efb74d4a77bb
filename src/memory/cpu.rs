//! The copy loops and prefetches that depend on the processor.
//!
//! x86-64 with AVX2, found at run time, gets vector and streaming copies. Every other processor
//! gets the C library's copy.
//!
//! A copy from memory is only as fast as the number of cache lines that are on their way at once.
//! [`Order`] has two ways of keeping that number high.

use super::span::Span;

/// A cache line, which is what the vector loops move at a time.
const LINE: usize = 64;

/// The bytes to write and the bytes to read, of equal length.
pub type Pair<'a> = (Span<'a>, Span<'a>);

/// An order in which to copy some pairs of one length. The result is as of one after the other.
#[derive(Clone, Copy)]
enum Order {
    /// So many pairs take turns, with a strip of so many bytes each. The hardware prefetcher runs
    /// a stream for each, where it would start from nothing on every page.
    InTurns { pairs: usize, strip: usize },
    /// One pair after the other, each with prefetches for the next.
    LookingAhead,
}

impl Order {
    /// Looking ahead is much faster on a recent processor, and taking turns on an older one.
    /// AVX-512 is not used, and only tells the generation.
    #[inline(always)]
    fn ahead_or_in_turns(pairs: usize, strip: usize) -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512f") {
            return Self::LookingAhead;
        }
        Self::InTurns { pairs, strip }
    }

    #[inline(always)]
    fn for_each_strip(self, pairs: &[Pair], copy: impl Fn(Span, Span)) {
        match self {
            Self::InTurns { pairs: most, strip } => {
                for group in pairs.chunks(most) {
                    in_turns(group, strip, &copy);
                }
            }
            Self::LookingAhead => looking_ahead(pairs, copy),
        }
    }
}

#[inline(always)]
fn in_turns(pairs: &[Pair], strip: usize, copy: impl Fn(Span, Span)) {
    for offset in (0..pairs[0].0.len()).step_by(strip) {
        for (target, source) in pairs {
            copy(target.slice(offset, strip), source.slice(offset, strip));
        }
    }
}

#[inline(always)]
fn looking_ahead(pairs: &[Pair], copy: impl Fn(Span, Span)) {
    // With longer strips, each burst of prefetches holds up the copy behind it.
    const STRIP: usize = 256;
    for (place, &(target, source)) in pairs.iter().enumerate() {
        let next_source = pairs.get(place + 1).map(|(_, next)| next.as_ptr());
        for offset in (0..target.len()).step_by(STRIP) {
            if let Some(next) = next_source {
                for line in 0..STRIP / LINE {
                    prefetch(next.wrapping_add(offset + line * LINE));
                }
            }
            copy(target.slice(offset, STRIP), source.slice(offset, STRIP));
        }
    }
}

/// Copies single pages through the caches.
#[inline]
pub fn copy_pages(pairs: &[Pair]) {
    copy(pairs, Order::ahead_or_in_turns(8, 512));
}

/// The same for any number of pages that are in no cache, not even in the TLB.
pub fn copy_cold_pages(pairs: &[Pair]) {
    for group in pairs.chunks(16) {
        for (_, source) in group {
            prefetch(source.as_ptr());
        }
        copy_pages(group);
    }
}

/// Copies a long run of whole pages through the caches.
pub fn copy_run(target: Span, source: Span) {
    const PARTS: usize = 4;
    match Order::ahead_or_in_turns(PARTS, 512) {
        // Such a processor's own string copy is faster than any loop.
        Order::LookingAhead => target.copy_from(source),
        in_turns => {
            let len = target.len() / PARTS;
            let part = |nth| (target.slice(nth * len, len), source.slice(nth * len, len));
            copy(&std::array::from_fn::<_, PARTS, _>(part), in_turns);
        }
    }
}

/// Copies past the caches, which saves reading the targets first. No other thread is sure to see
/// the bytes before a [`fence`]. All pairs have one length.
#[inline]
pub fn stream_pages(pairs: &[Pair]) {
    stream(pairs, Order::ahead_or_in_turns(16, 1024));
}

#[inline]
fn copy(pairs: &[Pair], order: Order) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { avx2::copy(pairs, order) };
    }
    copy_portably(pairs, order);
}

fn copy_portably(pairs: &[Pair], order: Order) {
    order.for_each_strip(pairs, |target, source| target.copy_from(source));
}

#[inline]
fn stream(pairs: &[Pair], order: Order) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2")
        && pairs
            .iter()
            .all(|(target, _)| target.as_ptr().addr().is_multiple_of(LINE))
    {
        // SAFETY: the processor has AVX2.
        return unsafe { avx2::stream(pairs, order) };
    }
    copy(pairs, order);
}

/// Orders the stores of [`stream_pages`] before all later stores.
#[inline]
pub fn fence() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_sfence();
    }
}

/// Starts loading the cache line at `address`, and its TLB entry. Any address will do.
///
/// A prefetch that misses the TLB holds up the instructions behind it. Several misses overlap
/// only if little lies between them, so work the addresses out first.
#[inline(always)]
pub fn prefetch(_address: *mut u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults and changes nothing.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

/// Starts taking the cache line at `address` from other processors, ready for a write.
#[inline(always)]
pub fn prefetch_to_write(_address: *mut u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults and changes nothing. Processors that lack it ignore it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _address, options(nostack, preserves_flags, readonly));
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{
        __m256i, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_stream_si256,
    };

    use super::{LINE, Order, Pair, Span};

    #[target_feature(enable = "avx2")]
    #[inline(never)]
    pub fn copy(pairs: &[Pair], order: Order) {
        order.for_each_strip(pairs, |target, source| {
            // SAFETY: `each_vector` passes only addresses inside `target`.
            each_vector(target, source, |at, vector| unsafe {
                _mm256_storeu_si256(at, vector)
            });
        });
    }

    #[target_feature(enable = "avx2")]
    #[inline(never)]
    pub fn stream(pairs: &[Pair], order: Order) {
        order.for_each_strip(pairs, |target, source| {
            assert!(target.as_ptr().cast::<__m256i>().is_aligned());
            // SAFETY: `each_vector` passes only addresses inside `target`, which is aligned.
            each_vector(target, source, |at, vector| unsafe {
                _mm256_stream_si256(at, vector)
            });
        });
    }

    /// Has `store` put each 32 bytes of `source` in their place in `target`.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn each_vector(target: Span, source: Span, store: impl Fn(*mut __m256i, __m256i)) {
        assert!(target.len() == source.len() && target.len().is_multiple_of(LINE));
        let (to, from) = (
            target.as_ptr().cast::<__m256i>(),
            source.as_ptr().cast::<__m256i>(),
        );
        for line in 0..target.len() / LINE {
            let (low, high) = (2 * line, 2 * line + 1);
            // SAFETY: both vectors lie inside `source`.
            let vectors = unsafe {
                [
                    _mm256_loadu_si256(from.add(low)),
                    _mm256_loadu_si256(from.add(high)),
                ]
            };
            store(to.wrapping_add(low), vectors[0]);
            store(to.wrapping_add(high), vectors[1]);
            // SAFETY: no instruction at all. It keeps the loop from being unrolled, because the
            // hardware prefetcher follows the stride of one load instruction.
            unsafe { std::arch::asm!("", options(nomem, nostack, preserves_flags)) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 4096;
    const ORDERS: [Order; 3] = [
        Order::LookingAhead,
        Order::InTurns {
            pairs: 2,
            strip: 512,
        },
        Order::InTurns {
            pairs: 16,
            strip: 1024,
        },
    ];

    /// Block 1 goes to block 0 and to block 3, and between the two it is overwritten by block 2.
    fn check(copy: impl Fn(&[Pair])) {
        for (misalignment, len) in [(0, PAGE), (1, PAGE), (32, PAGE), (0, 3 * PAGE)] {
            let mut bytes: Vec<u8> = (0..5 * len).map(|index| (index % 251) as u8).collect();
            let start = bytes.as_ptr().align_offset(64) + misalignment;
            let mut expected = bytes.clone();
            let memory = Span::from(&mut bytes[..]);
            let at = |block: usize| start + block * len;
            copy(&[(0, 1), (1, 2), (3, 1)].map(|(target, source)| {
                expected.copy_within(at(source)..at(source + 1), at(target));
                (memory.slice(at(target), len), memory.slice(at(source), len))
            }));
            fence();
            assert!(bytes == expected);
        }
    }

    #[test]
    fn this_processors_copies_act_as_if_in_order() {
        for order in ORDERS {
            check(|pairs| copy(pairs, order));
            check(|pairs| stream(pairs, order));
        }
        check(|pairs| {
            for &(target, source) in pairs {
                copy_run(target, source);
            }
        });
    }

    #[test]
    fn the_portable_copies_do_too() {
        for order in ORDERS {
            check(|pairs| copy_portably(pairs, order));
        }
    }
}
