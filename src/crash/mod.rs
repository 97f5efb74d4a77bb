//! The crash layer.
