//! The copies between guest memory and pages.

use super::span::Span;

/// Bytes that a later copy will read. Only ever prefetched, so it may dangle.
#[derive(Clone, Copy, Default)]
pub struct Ahead(usize);

impl From<Span<'_>> for Ahead {
    #[inline]
    fn from(span: Span) -> Self {
        Self(span.as_ptr().addr())
    }
}

#[derive(Default)]
pub struct Copier;

impl Copier {
    #[inline]
    pub fn read(&mut self, target: Span, page: Span, _ahead: Ahead) {
        target.copy_from(page);
    }

    #[inline]
    pub fn overwrite(&mut self, page: Span, source: Span, _ahead: Ahead) {
        page.copy_from(source);
    }

    #[inline]
    pub fn finish(&mut self) {}
}
