//! The request splitter. Pure: it touches neither the guest's memory nor the disk.
//!
//! A request is one run of bytes on the disk, but scattered segments in the guest. The disk is
//! scattered too, in pages. [`split`] cuts the request wherever either side has a seam, so that
//! each piece is one plain copy.
//!
//! ```text
//! disk     |   page 2    |   page 3    |   page 4    |
//! guest        | segment 0      | segment 1     |
//! pieces       |    a    |  b   |  c   |   d    |
//! ```

use crate::store::PAGE_SIZE;

/// Adjacent bytes of guest memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    pub address: u64,
    pub len: usize,
}

/// Bytes that lie in one segment and in one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    /// The page's index on the disk.
    pub page: u64,
    /// The first byte within that page.
    pub offset: usize,
    /// The first byte in the guest.
    pub address: u64,
    pub len: usize,
}

impl Piece {
    /// The first byte on the disk.
    #[inline(always)]
    pub fn position(self) -> u64 {
        self.page * PAGE_SIZE as u64 + self.offset as u64
    }
}

/// Cuts `segments`, which belong on the disk from byte `offset` on, into pieces, none empty.
#[inline(always)]
pub fn split(offset: u64, segments: &[Segment]) -> Pieces<'_> {
    let (rest, later) = (Segment::default(), segments.iter());
    Pieces {
        offset,
        rest,
        later,
    }
}

#[derive(Clone)]
pub struct Pieces<'a> {
    offset: u64,
    /// What is left of the current segment.
    rest: Segment,
    later: std::slice::Iter<'a, Segment>,
}

impl Pieces<'_> {
    /// The bytes that follow the last piece in its segment.
    #[inline(always)]
    pub fn rest_of_segment(&self) -> usize {
        self.rest.len
    }

    /// The next piece, if it is wanted.
    #[inline(always)]
    pub fn next_if(&mut self, is_wanted: impl FnOnce(&Piece) -> bool) -> Option<Piece> {
        let mut rest = self.clone();
        let piece = rest.next().filter(is_wanted)?;
        *self = rest;
        Some(piece)
    }

    /// Leaves out `len` of those bytes.
    #[inline(always)]
    pub fn advance(&mut self, len: usize) {
        // The last piece may end at the very top of either range.
        self.offset = self.offset.wrapping_add(len as u64);
        self.rest.address = self.rest.address.wrapping_add(len as u64);
        self.rest.len -= len;
    }
}

impl Iterator for Pieces<'_> {
    type Item = Piece;

    #[inline(always)]
    fn next(&mut self) -> Option<Piece> {
        while self.rest.len == 0 {
            self.rest = *self.later.next()?;
        }
        let within = (self.offset % PAGE_SIZE as u64) as usize;
        let piece = Piece {
            page: self.offset / PAGE_SIZE as u64,
            offset: within,
            address: self.rest.address,
            len: self.rest.len.min(PAGE_SIZE - within),
        };
        self.advance(piece.len);
        Some(piece)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn pieces(offset: u64, segments: &[(u64, usize)]) -> Vec<(u64, usize, u64, usize)> {
        let segments: Vec<_> = segments
            .iter()
            .map(|&(address, len)| Segment { address, len })
            .collect();
        split(offset, &segments)
            .map(|piece| (piece.page, piece.offset, piece.address, piece.len))
            .collect()
    }

    #[test]
    fn offset_9000_is_byte_808_of_page_2() {
        assert_eq!(pieces(9000, &[(64, 100)]), [(2, 808, 64, 100)]);
    }

    #[test]
    fn a_segment_over_three_pages() {
        let expected = [(0, 4000, 0, 96), (1, 0, 96, 4096), (2, 0, 4192, 808)];
        assert_eq!(pieces(4000, &[(0, 5000)]), expected);
    }

    #[test]
    fn empty_segments_give_no_piece() {
        assert_eq!(pieces(0, &[]), []);
        let segments = [(1, 0), (10, 5), (2, 0), (3, 0), (20, 7), (4, 0)];
        assert_eq!(pieces(0, &segments), [(0, 0, 10, 5), (0, 5, 20, 7)]);
    }

    #[test]
    fn the_last_sector() {
        let expected = [((1 << 48) - 1, 3584, 0, 512)];
        assert_eq!(pieces((1 << 60) - 512, &[(0, 512)]), expected);
        let top = u64::MAX - 511;
        assert_eq!(
            pieces(top, &[(top, 512)]),
            [((1 << 52) - 1, 3584, top, 512)]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn pieces_put_each_byte_where_a_flat_array_would(
            offset in 0..20_000u64,
            segments in prop::collection::vec((0..1u64 << 40, prop_oneof![0..3usize, 0..10_000usize]), 0..6),
        ) {
            let mut flat = vec![None; offset as usize];
            flat.extend(segments.iter().flat_map(|&(at, len)| (at..at + len as u64).map(Some)));
            flat.resize(20 * PAGE_SIZE, None);

            let mut paged = vec![vec![None; PAGE_SIZE]; 20];
            for (page, within, address, len) in pieces(offset, &segments) {
                prop_assert!(len > 0);
                for (byte, from) in paged[page as usize][within..within + len].iter_mut().zip(address..) {
                    prop_assert_eq!(byte.replace(from), None);
                }
            }
            prop_assert!(paged.concat() == flat);
        }
    }
}
