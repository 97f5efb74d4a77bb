//! The tinyfs layer.
