//! A whole attached front end: a connection, guest memory, and started queues.

use std::mem::offset_of;
use std::ops::{Deref, DerefMut};
use std::path::Path;

use vhost::VhostUserMemoryRegionInfo;
use vhost::vhost_user::message::VhostUserVirtioFeatures;
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

use super::{Connection, Memory, Queue, SECTOR};

#[derive(Clone, Copy, Debug)]
pub struct ClientOptions {
    pub queues: usize,
    pub queue_size: u16,
    /// The virtio features to accept if they are offered.
    pub features: u64,
}

impl Default for ClientOptions {
    /// One queue of QEMU's default size, and the features that Linux accepts.
    fn default() -> Self {
        let bits = [
            VIRTIO_F_VERSION_1,
            VIRTIO_RING_F_EVENT_IDX,
            VIRTIO_RING_F_INDIRECT_DESC,
            VIRTIO_BLK_F_SIZE_MAX,
            VIRTIO_BLK_F_SEG_MAX,
            VIRTIO_BLK_F_RO,
            VIRTIO_BLK_F_BLK_SIZE,
            VIRTIO_BLK_F_FLUSH,
            VIRTIO_BLK_F_TOPOLOGY,
            VIRTIO_BLK_F_CONFIG_WCE,
            VIRTIO_BLK_F_MQ,
            VIRTIO_BLK_F_DISCARD,
            VIRTIO_BLK_F_WRITE_ZEROES,
            VIRTIO_BLK_F_SECURE_ERASE,
        ];
        let protocol = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();
        let features = bits
            .iter()
            .fold(protocol, |features, bit| features | 1 << bit);
        Self {
            queues: 1,
            queue_size: 128,
            features,
        }
    }
}

impl ClientOptions {
    pub fn queues(self, queues: usize) -> Self {
        Self { queues, ..self }
    }

    pub fn queue_size(self, queue_size: u16) -> Self {
        Self { queue_size, ..self }
    }

    /// Declines the feature with bit number `bit`.
    pub fn without(self, bit: u32) -> Self {
        Self {
            features: self.features & !(1 << bit),
            ..self
        }
    }
}

/// A client stands for its first [`Queue`]: `client.write(0, &bytes)`. Dropping it hangs up.
pub struct Client {
    pub connection: Connection,
    pub memory: Memory,
    /// Each can be lent to a thread of its own.
    pub queues: Vec<Queue>,
}

impl Client {
    pub fn connect(socket: &Path) -> Self {
        Self::connect_with(socket, ClientOptions::default())
    }

    pub fn connect_with(socket: &Path, options: ClientOptions) -> Self {
        let mut client = Self::prepare(socket, options);
        client.start_rings().expect("cannot start the rings");
        client
    }

    /// Negotiates and lays the queues out, but sends neither memory nor rings.
    pub fn prepare(socket: &Path, options: ClientOptions) -> Self {
        let connection = Connection::open(socket, options.features).expect("cannot attach");
        let event_index = connection.features & 1 << VIRTIO_RING_F_EVENT_IDX != 0;
        let memory = Memory::new(options.queues as u64 * Queue::SPACE);
        let queues = (0..options.queues as u64)
            .map(|index| {
                Queue::new(
                    &memory,
                    index * Queue::SPACE,
                    options.queue_size,
                    event_index,
                )
            })
            .collect();
        Self {
            connection,
            memory,
            queues,
        }
    }

    /// Sends the memory table and starts each ring where its used index stands.
    pub fn start_rings(&mut self) -> vhost::Result<()> {
        self.connection.set_memory(&self.memory)?;
        for (index, queue) in self.queues.iter_mut().enumerate() {
            let base = queue.ring.used_index();
            self.connection.start_ring(index, &mut queue.ring, base)?;
        }
        Ok(())
    }

    /// Stops every ring, as QEMU does when it pauses the guest. `start_rings` resumes.
    pub fn stop_rings(&mut self) -> vhost::Result<()> {
        (0..self.queues.len()).try_for_each(|index| self.connection.stop_ring(index).map(drop))
    }

    /// Connects again with the same memory and rings, as QEMU's `reconnect` option does.
    pub fn reconnect(&mut self, socket: &Path) -> vhost::Result<()> {
        self.connection.hang_up();
        self.connection = Connection::open(socket, self.connection.features)?;
        self.start_rings()
    }

    /// Plugs in `len` more bytes of guest memory at `address`.
    pub fn add_region(&mut self, address: u64, len: u64) -> VhostUserMemoryRegionInfo {
        let region = self.memory.add_region(address, len);
        self.connection.add_region(&region).unwrap();
        for queue in &mut self.queues {
            queue.ring.memory = self.memory.clone();
        }
        region
    }

    /// The disk's size in bytes.
    pub fn size(&mut self) -> u64 {
        self.connection
            .config(offset_of!(virtio_blk_config, capacity), 8)
            * SECTOR
    }

    /// Turns the write cache on or off, as a guest does through `cache_type` in sysfs.
    pub fn set_writeback(&mut self, on: bool) {
        self.connection
            .set_config(offset_of!(virtio_blk_config, wce), &[on.into()])
            .unwrap();
    }
}

impl Deref for Client {
    type Target = Queue;

    fn deref(&self) -> &Queue {
        &self.queues[0]
    }
}

impl DerefMut for Client {
    fn deref_mut(&mut self) -> &mut Queue {
        &mut self.queues[0]
    }
}
