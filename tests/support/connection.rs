//! The vhost-user messages that QEMU would send: negotiation, memory, and rings starting and
//! stopping.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use vhost::vhost_user::message::{
    VhostUserConfigFlags, VhostUserHeaderFlag, VhostUserProtocolFeatures, VhostUserVringAddrFlags,
};
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};

use super::{Memory, PATIENCE, Ring};

/// The most queues that a virtio device can have under QEMU.
const MOST_QUEUES: u64 = 1024;

pub struct Connection {
    frontend: Frontend,
    socket: UnixStream,
    /// The virtio features that the back end offers.
    pub offered: u64,
    /// The virtio features in force.
    pub features: u64,
    /// The protocol features in force: all that both sides know.
    pub protocol: VhostUserProtocolFeatures,
}

impl Connection {
    /// Connects, and accepts those of the `wanted` virtio features that are on offer.
    pub fn open(path: &Path, wanted: u64) -> vhost::Result<Self> {
        let socket = UnixStream::connect(path).map_err(vhost::Error::IOError)?;
        Self::over(socket, wanted)
    }

    /// The same over a socket that is already connected.
    pub fn over(socket: UnixStream, wanted: u64) -> vhost::Result<Self> {
        let frontend = Frontend::from_stream(socket.try_clone().unwrap(), MOST_QUEUES);
        let protocol = VhostUserProtocolFeatures::empty();
        let mut connection = Self {
            frontend,
            socket,
            offered: 0,
            features: 0,
            protocol,
        };
        (connection.offered, connection.protocol) = connection.send(negotiate)?;
        connection.set_features(wanted & connection.offered)?;
        Ok(connection)
    }

    /// Sends any messages. The vhost crate waits for a reply for ever, so a watchdog hangs up on a
    /// back end that stays silent.
    pub fn send<T>(
        &mut self,
        messages: impl FnOnce(&mut Frontend) -> vhost::Result<T>,
    ) -> vhost::Result<T> {
        let (socket, frontend) = (&self.socket, &mut self.frontend);
        thread::scope(|scope| {
            let (_running, finished) = mpsc::channel::<()>();
            scope.spawn(move || {
                if finished.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                    socket.shutdown(Shutdown::Both).unwrap();
                    panic!("the back end did not answer a vhost-user message");
                }
            });
            messages(frontend)
        })
    }

    /// The socket itself, for bytes that are not a whole message.
    pub fn socket(&self) -> &UnixStream {
        &self.socket
    }

    /// Ends the connection, even though the rings still hold copies of the socket.
    pub fn hang_up(&self) {
        // It fails only if the connection has ended already.
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    pub fn set_features(&mut self, features: u64) -> vhost::Result<()> {
        self.features = features;
        self.send(|frontend| frontend.set_features(features))
    }

    pub fn set_memory(&mut self, memory: &Memory) -> vhost::Result<()> {
        self.send(|frontend| frontend.set_mem_table(&memory.regions()).map(drop))
    }

    pub fn add_region(&mut self, region: &VhostUserMemoryRegionInfo) -> vhost::Result<()> {
        self.send(|frontend| frontend.add_mem_region(region).map(drop))
    }

    /// Starts `ring` as queue `index` at position `base`, with the messages in QEMU's order.
    pub fn start_ring(&mut self, index: usize, ring: &mut Ring, base: u16) -> vhost::Result<()> {
        self.describe_ring(index, ring, base)?;
        self.run_ring(index, ring)
    }

    /// The second half of [`Connection::start_ring`]: the two event descriptors, and the go-ahead.
    pub fn run_ring(&mut self, index: usize, ring: &Ring) -> vhost::Result<()> {
        self.send(|frontend| {
            frontend.set_vring_kick(index, &ring.kick)?;
            frontend.set_vring_call(index, &ring.call)?;
            frontend.set_vring_enable(index, true)?;
            // A back end that acknowledges nothing has taken all that in once it answers this.
            frontend.get_features().map(drop)
        })
    }

    /// The first half of [`Connection::start_ring`]: size, position and addresses.
    pub fn describe_ring(&mut self, index: usize, ring: &mut Ring, base: u16) -> vhost::Result<()> {
        ring.socket = Some(self.socket.try_clone().unwrap());
        self.send(|frontend| {
            frontend.set_vring_num(index, ring.size)?;
            frontend.set_vring_base(index, base)?;
            frontend.set_vring_addr(index, &addresses(ring, false))
        })
    }

    /// Asks for writes to the used ring to be logged, as QEMU does when a migration starts.
    pub fn log_ring(&mut self, index: usize, ring: &Ring) -> vhost::Result<()> {
        self.send(|frontend| frontend.set_vring_addr(index, &addresses(ring, true)))
    }

    /// Stops queue `index`, and returns the position that the back end had reached.
    pub fn stop_ring(&mut self, index: usize) -> vhost::Result<u16> {
        self.send(|frontend| {
            frontend.set_vring_enable(index, false)?;
            Ok(frontend.get_vring_base(index)? as u16)
        })
    }

    /// A little-endian field of the device's configuration space.
    pub fn config(&mut self, offset: usize, len: usize) -> u64 {
        // Like QEMU, ask from the start: some back ends ignore the offset.
        let (blank, flags) = (vec![0; offset + len], VhostUserConfigFlags::empty());
        let reply = self.send(|frontend| frontend.get_config(0, blank.len() as u32, flags, &blank));
        let field = &reply.unwrap().1[offset..];
        field
            .iter()
            .rfold(0, |value, &byte| value << 8 | u64::from(byte))
    }

    pub fn set_config(&mut self, offset: usize, bytes: &[u8]) -> vhost::Result<()> {
        let flags = VhostUserConfigFlags::empty();
        self.send(|frontend| frontend.set_config(offset as u32, flags, bytes))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.hang_up();
    }
}

fn negotiate(frontend: &mut Frontend) -> vhost::Result<(u64, VhostUserProtocolFeatures)> {
    use VhostUserProtocolFeatures as Protocol;
    let known = Protocol::MQ
        | Protocol::LOG_SHMFD
        | Protocol::REPLY_ACK
        | Protocol::CONFIG
        | Protocol::RESET_DEVICE
        | Protocol::CONFIGURE_MEM_SLOTS;
    let offered = frontend.get_features()?;
    let protocol = frontend.get_protocol_features()? & known;
    frontend.set_protocol_features(protocol)?;
    if protocol.contains(Protocol::REPLY_ACK) {
        // With every message acknowledged, a test knows that each has taken effect.
        frontend.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
    }
    frontend.set_owner()?;
    Ok((offered, protocol))
}

fn addresses(ring: &Ring, logged: bool) -> VringConfigData {
    let host = |address| ring.memory.host_address(address) as u64;
    VringConfigData {
        queue_max_size: ring.size,
        queue_size: ring.size,
        flags: if logged {
            VhostUserVringAddrFlags::VHOST_VRING_F_LOG.bits()
        } else {
            0
        },
        desc_table_addr: host(ring.descriptors),
        used_ring_addr: host(ring.used),
        avail_ring_addr: host(ring.available),
        log_addr: logged.then_some(ring.used),
    }
}
