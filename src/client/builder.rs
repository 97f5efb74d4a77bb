//! The settings of a server. Each method is named after the command-line option that it serves.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use super::Server;
use crate::error::Result;
use crate::image::Format;
use crate::server::Config;
use crate::store::Prealloc;
use crate::vhost::Poll;

/// Describes a [`Server`]. It needs a [size](Self::size), an [image](Self::image) or a
/// [base](Self::base), and has a default for all else. Sizes are in bytes.
#[derive(Clone, Default)]
#[must_use = "nothing is served until `start` is called"]
pub struct ServerBuilder {
    pub(crate) config: Config,
}

impl ServerBuilder {
    /// Starts the server. When this returns, the data is loaded and the sockets accept clients.
    pub fn start(self) -> Result<Server> {
        Server::start(self.config)
    }

    /// Makes the vhost-user socket here, and the control socket beside it with `.ctl` added. By
    /// default both are in a new private directory.
    pub fn socket_path(mut self, path: impl Into<PathBuf>) -> Self {
        self.config.socket_path = Some(path.into());
        self
    }

    /// Lets the group with this id connect to the vhost-user socket at [`Self::socket_path`].
    pub fn socket_group(mut self, group: u32) -> Self {
        self.config.socket_group = Some(group);
        self
    }

    /// Whether to serve NBD too, on a socket with `.nbd` added to the path. Each fork gets one as
    /// well. The empty export name is the disk, and any other is a snapshot.
    pub fn nbd(mut self, nbd: bool) -> Self {
        self.config.nbd = nbd;
        self
    }

    /// The size of the disk, a whole number of blocks. Only what is written takes memory. The
    /// default is the size of the image or base.
    pub fn size(mut self, bytes: u64) -> Self {
        self.config.size = Some(bytes);
        self
    }

    /// Whether the disk refuses writes. Its forks take them all the same.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.config.disk.read_only = read_only;
        self
    }

    /// The serial number that the guest sees, of up to 20 bytes. The default is `radixblk`.
    pub fn serial(mut self, serial: impl Into<String>) -> Self {
        self.config.disk.serial = serial.into();
        self
    }

    /// The logical block size: 512, which is the default, or 4096.
    pub fn block_size(mut self, bytes: u32) -> Self {
        self.config.disk.block_size = bytes;
        self
    }

    /// Starts with a copy of this raw or qcow2 image, which is never changed.
    pub fn image(mut self, path: impl Into<PathBuf>) -> Self {
        self.config.image = Some(path.into());
        self
    }

    /// Starts at once on this raw or qcow2 image, which is read as needed and never changed. Only
    /// the changes take memory. If the file is changed or fails, reads of it fail.
    pub fn base(mut self, path: impl Into<PathBuf>) -> Self {
        self.config.base = Some(path.into());
        self
    }

    /// Takes the image or base for this format instead of guessing.
    pub fn image_format(mut self, format: Format) -> Self {
        self.config.image_options.format = Some(format);
        self
    }

    /// Whether to open the backing and data files that a qcow2 image or base names. It can name any
    /// file of the host, so allow this only for images that you trust.
    pub fn image_follow_backing(mut self, follow: bool) -> Self {
        self.config.image_options.follow_backing = follow;
        self
    }

    /// Whether to copy an [image](Self::image) that another process, such as a QEMU, has open for
    /// writing. The copy may be torn.
    pub fn image_force_share(mut self, force: bool) -> Self {
        self.config.image_options.force_share = force;
        self
    }

    /// Calls `progress(done, total)` while the image loads. The last call has `done == total`.
    pub fn on_progress(mut self, progress: impl Fn(u64, u64) + Send + Sync + 'static) -> Self {
        self.config.load_progress = Some(Arc::new(progress));
        self
    }

    /// Keeps the data in this file on tmpfs or hugetlbfs, where a later server finds it again.
    pub fn state(mut self, path: impl Into<PathBuf>) -> Self {
        self.config.state = Some(path.into());
        self
    }

    /// The most memory for the data and index of the disk, its snapshots and its forks. The default
    /// is three quarters of what the host or the cgroup has.
    pub fn max_memory(mut self, bytes: u64) -> Self {
        self.config.max_memory = Some(bytes);
        self
    }

    /// Whether to take the memory for a full disk at the start, so that first writes are nearly as
    /// fast as later ones.
    pub fn prealloc(mut self, prealloc: bool) -> Self {
        self.config.prealloc = match prealloc {
            true => Prealloc::OneVolume,
            false => Prealloc::Nothing,
        };
        self
    }

    /// Takes the memory for so much data at the start. More than the disk's size leaves room for
    /// the writes after a snapshot, and for those of forks.
    pub fn prealloc_size(mut self, bytes: u64) -> Self {
        self.config.prealloc = Prealloc::Bytes(bytes);
        self
    }

    /// How many queues the disk offers, from 1 to 64, which is the default.
    pub fn num_queues(mut self, count: u16) -> Self {
        self.config.num_queues = count;
        self
    }

    /// The most threads that serve one disk's queues. The default is one for each core, up to 4.
    pub fn threads(mut self, count: usize) -> Self {
        self.config.threads = Some(count);
        self
    }

    /// How long a thread looks for more requests before it sleeps. The default is 50 µs.
    pub fn poll(mut self, poll: Poll) -> Self {
        self.config.poll = poll;
        self
    }

    /// Binds the threads to these CPUs in turn.
    pub fn pin(mut self, cpus: impl IntoIterator<Item = usize>) -> Self {
        self.config.pin = cpus.into_iter().collect();
        self
    }

    /// Whether a [power cut](crate::Disk::power_cut) can lose the writes that the guest has not
    /// flushed. Without this, every write is safe as soon as it completes.
    pub fn volatile_cache(mut self, volatile: bool) -> Self {
        self.config.disk.volatile_cache = volatile;
        self
    }

    /// Logs writes, flushes and [marks](crate::Disk::mark) to this file, for `radixblk crash-test`.
    pub fn record(mut self, path: impl Into<PathBuf>) -> Self {
        self.config.record = Some(path.into());
        self
    }
}

impl fmt::Debug for ServerBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("ServerBuilder")
            .field("socket_path", &self.config.socket_path)
            .field("size", &self.config.size)
            .field("image", &self.config.image)
            .field("base", &self.config.base)
            .finish_non_exhaustive()
    }
}
