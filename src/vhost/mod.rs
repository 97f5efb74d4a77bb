//! The vhost layer.
