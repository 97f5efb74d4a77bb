//! The pages of the base that a request covers only in part.
//!
//! Such a page must be filled from the base before the request changes it. The base is never read
//! inside a batch, so the page is read beforehand and kept here.

use std::collections::HashMap;
use std::ops::Range;

use super::RequestError;
use crate::memory::Span;
use crate::store::{Access, BaseRead, Handle, PAGE_SIZE, Page};

const PAGE: u64 = PAGE_SIZE as u64;

#[derive(Default)]
pub struct Edges(HashMap<u64, Vec<u8>>);

impl Edges {
    pub fn get(&self, index: u64) -> Option<&[u8]> {
        self.0.get(&index).map(Vec::as_slice)
    }

    #[inline]
    pub fn clear(&mut self) {
        if !self.0.is_empty() {
            self.0.clear();
        }
    }

    /// The pages that a change of the `bytes` needs, and that are not here yet.
    #[inline]
    pub fn missing(&self, access: &Access, bytes: Range<u64>) -> impl Iterator<Item = u64> {
        let ends = [bytes.start, bytes.end].into_iter();
        ends.filter(move |end| !bytes.is_empty() && end % PAGE != 0)
            .map(|end| end / PAGE)
            .filter(|&index| matches!(access.look_up(index), Page::Base))
            .filter(|index| !self.0.contains_key(index))
    }

    /// Reads what changes of the byte `ranges` need. The caller must hold no [`Access`].
    pub fn fetch(
        &mut self,
        handle: &Handle,
        ranges: impl Iterator<Item = Range<u64>>,
    ) -> Result<(), RequestError> {
        let Some(base) = handle.volume().base() else {
            return Ok(());
        };
        let mut indexes = Vec::new();
        let access = handle.access();
        for range in ranges {
            indexes.extend(self.missing(&access, range));
        }
        drop(access);
        indexes.dedup();
        if indexes.is_empty() {
            return Ok(());
        }
        let mut pages = vec![vec![0; PAGE_SIZE]; indexes.len()];
        let mut reads = Vec::new();
        for (index, page) in indexes.iter().zip(&mut pages) {
            reads.push(BaseRead::new(index * PAGE, Span::from(&mut page[..])));
        }
        base.read(&mut reads);
        if reads.iter().any(|read| read.failed) {
            return Err(RequestError::Base);
        }
        self.0.extend(indexes.into_iter().zip(pages));
        Ok(())
    }
}
