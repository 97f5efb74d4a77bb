//! The device that one front end sees: features, configuration, memory and workers.
//!
//! Whatever a message changes, the workers are interrupted before it is answered, and look at
//! everything afresh. So no request is ever served by stale memory, features or rings.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};

use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{ShutdownHandle, VhostUserBackend, VringEpollHandler};
use vm_memory::{GuestAddressSpace, GuestMemoryBackend};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use super::dirty_log::{self, DirtyLog};
use super::front_ends::FrontEnds;
use super::vring::Vring;
use super::worker::{Setup, Worker};
use super::{MAX_QUEUES, MemoryMap, Options, SharedMemoryMap, memory_file};
use crate::disk::Disk;
use crate::util::lock;
use crate::virtio::{GuestMemory, MAX_QUEUE_SIZE, config};

/// The event number of a worker's alarm. Lower ones are kicks and the exit event.
const ALARM: u16 = MAX_QUEUES + 1;

pub struct Device {
    disk: Arc<Disk>,
    num_queues: u16,
    workers: Vec<Arc<Worker>>,
    /// Made beforehand, because a worker that lacked one could never be stopped.
    exit_events: Mutex<Vec<(EventConsumer, EventNotifier)>>,
    /// The last map that passed its checks.
    memory: Mutex<Arc<MemoryMap>>,
    acked_features: AtomicU64,
    /// Kept over a reset, because QEMU goes on showing the guest the old value.
    writeback: AtomicBool,
    greeted: AtomicBool,
    front_ends: Arc<FrontEnds>,
    has_turn: AtomicBool,
    /// It asks once, so a VM that was already waiting is not taken for a migration's destination.
    has_asked: AtomicBool,
    sharing_checked: AtomicBool,
    connection: OnceLock<ShutdownHandle>,
}

impl Device {
    pub fn new(
        disk: &Arc<Disk>,
        options: &Options,
        memory: SharedMemoryMap,
        front_ends: &Arc<FrontEnds>,
    ) -> io::Result<Arc<Self>> {
        let threads = options.threads.min(options.num_queues.into());
        let workers = (0..threads).map(|index| Worker::new(disk, options, index, threads));
        let flags = || EventFlag::NONBLOCK | EventFlag::CLOEXEC;
        let exit_events = (0..threads).map(|_| new_event_consumer_and_notifier(flags()));
        Ok(Arc::new(Self {
            disk: disk.clone(),
            num_queues: options.num_queues,
            workers: workers.collect::<io::Result<_>>()?,
            exit_events: Mutex::new(exit_events.collect::<io::Result<_>>()?),
            memory: Mutex::new(memory.memory().into_inner()),
            acked_features: AtomicU64::new(0),
            writeback: AtomicBool::new(true),
            greeted: AtomicBool::new(false),
            front_ends: front_ends.clone(),
            has_turn: AtomicBool::new(false),
            has_asked: AtomicBool::new(false),
            sharing_checked: AtomicBool::new(false),
            connection: OnceLock::new(),
        }))
    }

    pub fn register_alarms(&self, loops: &[Arc<VringEpollHandler<Arc<Self>>>]) -> io::Result<()> {
        for (event_loop, worker) in loops.iter().zip(&self.workers) {
            event_loop.register_listener(worker.alarm(), EventSet::IN, ALARM.into())?;
        }
        Ok(())
    }

    pub fn connected(&self, connection: Option<ShutdownHandle>) {
        if let Some(connection) = connection {
            let _ = self.connection.set(connection);
        }
    }

    pub fn hang_up(&self) {
        if let Some(connection) = self.connection.get() {
            connection.shutdown();
        }
    }

    /// Ends the workers' service. After the return, the disk sees no more requests from them.
    pub fn close(&self) {
        for worker in &self.workers {
            worker.close();
        }
    }

    pub fn was_greeted(&self) -> bool {
        self.greeted.load(SeqCst)
    }

    pub fn is_running(&self) -> bool {
        self.workers.iter().any(|worker| worker.has_started_ring())
    }

    /// Whether the front end has begun to start the device and has sent no memory.
    pub fn lacks_memory(&self) -> bool {
        self.acked_features.load(SeqCst) != 0 && lock(&self.memory).num_regions() == 0
    }

    /// QEMU stops the rings for a pause too, but only a migration leaves the dirty log on.
    pub fn has_migrated_away(&self) -> bool {
        self.is_logging() && !self.is_running()
    }

    pub fn has_turn(&self) -> bool {
        self.has_turn.load(SeqCst)
    }

    /// Begins to serve a new machine, or the one that has migrated from `source`.
    pub fn begin_turn(&self, source: Option<&Self>) {
        match source {
            Some(source) => self.writeback.store(source.writeback.load(SeqCst), SeqCst),
            None => self.disk.power_on(),
        }
        self.has_turn.store(true, SeqCst);
        self.interrupt_workers();
    }

    /// After the return, requests wait in their rings.
    pub fn end_turn(&self) {
        self.has_turn.store(false, SeqCst);
        self.interrupt_workers();
    }

    fn is_logging(&self) -> bool {
        self.acked_features.load(SeqCst) & VhostUserVirtioFeatures::LOG_ALL.bits() != 0
    }

    fn interrupt_workers(&self) {
        for worker in &self.workers {
            worker.interrupt();
        }
    }

    fn setup(&self) -> Setup {
        let features = self.acked_features.load(SeqCst);
        Setup {
            memory: GuestMemory::new(lock(&self.memory).clone(), self.is_logging()),
            write_through: !(config::driver_flushes(features) && self.writeback.load(SeqCst)),
            has_turn: self.has_turn(),
        }
    }
}

impl VhostUserBackend for Device {
    type Bitmap = DirtyLog;
    type Vring = Vring;

    fn num_queues(&self) -> usize {
        self.num_queues.into()
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE.into()
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        let queues = |first| (first..self.num_queues()).step_by(self.workers.len());
        let mask = |first| queues(first).map(|queue| 1 << queue).sum();
        (0..self.workers.len()).map(mask).collect()
    }

    fn features(&self) -> u64 {
        // Only now is the peer more than a probe of the socket.
        if !self.greeted.swap(true, SeqCst) {
            tracing::info!("a front end connected");
            self.front_ends.greet(self);
        }
        let own = VhostUserVirtioFeatures::PROTOCOL_FEATURES | VhostUserVirtioFeatures::LOG_ALL;
        config::features(&self.disk) | own.bits()
    }

    fn acked_features(&self, features: u64) {
        self.acked_features.store(features, SeqCst);
        self.interrupt_workers();
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::CONFIG
            | VhostUserProtocolFeatures::REPLY_ACK
            | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS
            | VhostUserProtocolFeatures::RESET_DEVICE
            | VhostUserProtocolFeatures::LOG_SHMFD
    }

    fn reset_device(&self) {
        self.acked_features(0);
    }

    /// Each ring carries this flag itself.
    fn set_event_idx(&self, _enabled: bool) {}

    fn get_config(&self, offset: u32, size: u32) -> Vec<u8> {
        let space = config::space(&self.disk, self.num_queues, self.writeback.load(SeqCst));
        // A newer front end may ask for fields that we do not know, which are zero.
        let bytes = space.into_iter().chain(std::iter::repeat(0));
        bytes.skip(offset as usize).take(size as usize).collect()
    }

    fn set_config(&self, offset: u32, bytes: &[u8]) -> io::Result<()> {
        let index = config::WRITEBACK_OFFSET.checked_sub(offset as usize);
        if let Some(&writeback) = index.and_then(|index| bytes.get(index)) {
            self.writeback.store(writeback != 0, SeqCst);
            self.interrupt_workers();
        }
        Ok(())
    }

    fn update_memory(&self, memory: SharedMemoryMap) -> io::Result<()> {
        let map = memory.memory().into_inner();
        memory_file::check_lengths(&map)?;
        let old = lock(&self.memory).clone();
        dirty_log::inherit(&old, &map);
        *lock(&self.memory) = map;
        self.interrupt_workers();
        Ok(())
    }

    fn exit_event(&self, _thread: usize) -> Option<(EventConsumer, EventNotifier)> {
        lock(&self.exit_events).pop()
    }

    /// Never fails: an error would end the thread and leave the guest waiting.
    fn handle_event(
        &self,
        event: u16,
        _: EventSet,
        vrings: &[Vring],
        thread: usize,
    ) -> io::Result<()> {
        let kicked = vrings
            .get(usize::from(event))
            .is_some_and(Vring::was_kicked);
        if kicked && !self.sharing_checked.swap(true, SeqCst) {
            memory_file::warn_if_private(&lock(&self.memory).clone());
        }
        if !self.has_turn()
            && vrings.iter().any(Vring::is_started)
            && !self.has_asked.swap(true, SeqCst)
        {
            self.front_ends.ask(self);
        }
        if self.workers[thread].run(vrings, || self.setup()).is_err() {
            tracing::warn!("dropped the front end: one of its memory files has become too short");
            self.hang_up();
        }
        Ok(())
    }
}
