//! Raw memory behind checked interfaces, for the guest's RAM and the store's pages alike.
//!
//! A [`Span`] is a range of bytes that others may change at any moment, and [`cpu`] has the copy
//! loops and prefetches that depend on the processor. A [`MappedFile`] is a file to copy from.

pub mod cpu;
mod mapped_file;
mod span;

pub use mapped_file::MappedFile;
pub use span::Span;
