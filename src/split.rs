//! The request splitter.
