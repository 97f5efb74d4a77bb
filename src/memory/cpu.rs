//! The copy loops and prefetches that depend on the processor.
//!
//! x86-64 with AVX2, found at run time, gets vector and streaming copies. Every other processor
//! gets the C library's copy.

use super::span::Span;

/// A cache line, which is what the vector loops move at a time.
const LINE: usize = 64;

/// The bytes to write and the bytes to read, of equal length.
pub type Pair<'a> = (Span<'a>, Span<'a>);

/// Copies every pair, `strip` bytes of each in turn, with the same result as one after the other.
/// All have one length, a multiple of `strip`, which is a multiple of 64.
#[inline]
pub fn copy_in_turns(pairs: &[Pair], strip: usize) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { avx2::copy_in_turns(pairs, strip) };
    }
    copy_in_turns_portably(pairs, strip);
}

/// Copies pages of 4 KiB that are not in the caches, several at once so that their misses overlap.
pub fn copy_cold_pages(pairs: &[Pair]) {
    for group in pairs.chunks(16) {
        for (_, source) in group {
            prefetch(source.as_ptr());
        }
        for half in group.chunks(8) {
            copy_in_turns(half, 512);
        }
    }
}

fn copy_in_turns_portably(pairs: &[Pair], strip: usize) {
    in_turns(pairs, strip, |target, source| target.copy_from(source));
}

#[inline(always)]
fn in_turns(pairs: &[Pair], strip: usize, copy: impl Fn(Span, Span)) {
    let len = pairs.first().map_or(0, |(target, _)| target.len());
    for offset in (0..len).step_by(strip) {
        for (target, source) in pairs {
            copy(target.slice(offset, strip), source.slice(offset, strip));
        }
    }
}

/// Copies past the caches, which saves reading `target` first. No other thread is sure to see
/// the bytes before a [`fence`].
#[inline]
pub fn stream(target: Span, source: Span) {
    match target.len() {
        len if len > 0 && len.is_multiple_of(LINE) => stream_in_turns(&[(target, source)], len),
        _ => target.copy_from(source),
    }
}

/// [`copy_in_turns`], past the caches as with [`stream`].
#[inline]
pub fn stream_in_turns(pairs: &[Pair], strip: usize) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2")
        && pairs
            .iter()
            .all(|(target, _)| target.as_ptr().addr().is_multiple_of(LINE))
    {
        // SAFETY: the processor has AVX2.
        return unsafe { avx2::stream_in_turns(pairs, strip) };
    }
    copy_in_turns(pairs, strip);
}

/// Orders earlier [`stream`]s before all later stores.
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

    use super::{LINE, Pair, Span, in_turns};

    #[target_feature(enable = "avx2")]
    #[inline(never)]
    pub fn copy_in_turns(pairs: &[Pair], strip: usize) {
        in_turns(pairs, strip, |target, source| {
            // SAFETY: `each_vector` passes only addresses inside `target`.
            each_vector(target, source, |at, vector| unsafe {
                _mm256_storeu_si256(at, vector)
            });
        });
    }

    #[target_feature(enable = "avx2")]
    #[inline(never)]
    pub fn stream_in_turns(pairs: &[Pair], strip: usize) {
        in_turns(pairs, strip, |target, source| {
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

    const LEN: usize = 1024;

    /// Block 1 goes to block 0 and to block 3, and between the two it is overwritten by block 2.
    fn check(copy: fn(&[Pair])) {
        for misalignment in [0, 1, 32] {
            let mut bytes: Vec<u8> = (0..5 * LEN).map(|index| (index % 251) as u8).collect();
            let start = bytes.as_ptr().align_offset(64) + misalignment;
            let mut expected = bytes.clone();
            let memory = Span::from(&mut bytes[..]);
            let at = |block: usize| start + block * LEN;
            copy(&[(0, 1), (1, 2), (3, 1)].map(|(target, source)| {
                expected.copy_within(at(source)..at(source + 1), at(target));
                (memory.slice(at(target), LEN), memory.slice(at(source), LEN))
            }));
            fence();
            assert!(bytes == expected);
        }
    }

    #[test]
    fn this_processors_copies_act_as_if_in_order() {
        check(|pairs| copy_in_turns(pairs, 256));
        check(|pairs| stream_in_turns(pairs, 256));
        check(|pairs| {
            for &(target, source) in pairs {
                stream(target, source);
            }
        });
    }

    #[test]
    fn the_portable_copies_do_too() {
        check(|pairs| copy_in_turns_portably(pairs, 256));
    }
}
