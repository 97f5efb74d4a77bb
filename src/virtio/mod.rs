//! The virtio layer.
