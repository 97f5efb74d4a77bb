//! The slow path: a request that power, faults, the write cache, a recorder or a tracer must see.
//!
//! It runs under one lock for the whole disk. That gives the requests of all queues one order,
//! which is the order that the cache and the write log need.

use super::cache::Cache;
use super::faults::Faults;
use super::record::Recording;
use super::trace::Tracers;
use super::{Command, CutReport, Disk, Error, GuestBytes, Keep, Origin, Port, RequestError};
use crate::durability::Timing;
use crate::store::Volume;
use crate::util::lock;

pub struct Hooks {
    powered: bool,
    /// The position of the next request.
    position: u64,
    cache: Option<Cache>,
    pub faults: Faults,
    pub recording: Option<Recording>,
    pub tracers: Tracers,
}

impl Hooks {
    pub fn new(volatile_cache: bool) -> Self {
        Self {
            powered: true,
            position: 0,
            cache: volatile_cache.then(Cache::default),
            faults: Faults::default(),
            recording: None,
            tracers: Tracers::default(),
        }
    }

    pub fn is_active(&self) -> bool {
        !self.powered
            || self.cache.is_some()
            || self.recording.is_some()
            || !self.faults.is_empty()
            || !self.tracers.is_empty()
    }

    #[cold]
    pub fn execute(
        &mut self,
        port: &mut Port,
        origin: Origin,
        command: Command,
        memory: &impl GuestBytes,
    ) -> Result<(), RequestError> {
        let traced = self.tracers.begin(&port.handle, command);
        let result = self.run(port, origin, command, memory);
        if let Some(begun) = traced {
            self.tracers
                .end(begun, &port.handle, origin.queue, command, result);
        }
        result
    }

    fn run(
        &mut self,
        port: &mut Port,
        origin: Origin,
        command: Command,
        memory: &impl GuestBytes,
    ) -> Result<(), RequestError> {
        if !self.powered {
            return Err(RequestError::PoweredOff);
        }
        port.disk.check(command)?;
        if self.faults.fails(command) {
            return Err(RequestError::Injected);
        }
        match command {
            Command::Write(_) | Command::Zero(..) => {
                let result = self.change(port, origin, command, memory);
                if let Err(RequestError::Full(full)) = result {
                    let advice = "writes that need memory fail until some is freed";
                    lock(&port.disk.full_log).warn(format_args!("{full}: {advice}"));
                }
                result?;
            }
            Command::Flush => {
                self.write_back();
                let timing = self.next_timing();
                if let Some(recording) = &mut self.recording {
                    recording.flush(timing);
                    recording.commit();
                }
            }
            Command::Read(data) => {
                port.apply(command, memory)?;
                self.faults.corrupt(data, memory);
            }
            Command::Identify(_) | Command::Invalid(_) => port.apply(command, memory)?,
        }
        Ok(())
    }

    fn change(
        &mut self,
        port: &mut Port,
        origin: Origin,
        command: Command,
        memory: &impl GuestBytes,
    ) -> Result<(), RequestError> {
        match &mut self.cache {
            Some(cache) if origin.write_through => cache.write_back(),
            Some(cache) => cache.before_change(&port.disk),
            None => {}
        }
        let mut result = port.apply(command, memory);
        if matches!(result, Err(RequestError::Full(_))) && self.cache.is_some() {
            // Like a drive whose cache is full: everything in it becomes durable early.
            self.write_back();
            result = port.apply(command, memory);
        }
        // These read the new bytes from the disk, because the guest may have changed its own.
        if let Some(cache) = &mut self.cache {
            cache.after_change(&port.handle, command);
        }
        let mut timing = self.next_timing();
        if let Some(recording) = &mut self.recording {
            if result.is_ok() {
                timing.write_through = origin.write_through;
                recording.change(&port.handle, timing, command);
            } else {
                for range in command.ranges() {
                    recording.contents(&port.handle, timing, range);
                }
            }
            recording.commit();
        }
        result
    }

    pub fn next_timing(&mut self) -> Timing {
        let position = self.position;
        self.position += 1;
        Timing {
            position,
            waited_for: position,
            write_through: false,
        }
    }

    pub fn start_recording(&mut self, recording: Recording) {
        self.write_back();
        self.recording = Some(recording);
    }

    fn write_back(&mut self) {
        if let Some(cache) = &mut self.cache {
            cache.write_back();
        }
    }

    pub fn roll_back(&mut self, volume: &Volume, snapshot: &Volume) -> Result<(), Error> {
        if self.recording.is_some() {
            return Err(Error::Recording);
        }
        self.write_back();
        volume.restore(snapshot);
        Ok(())
    }
}

impl Port {
    #[cold]
    pub(super) fn execute_hooked<'a>(
        &mut self,
        origin: Origin,
        commands: impl Iterator<Item = Command<'a>>,
        memory: &impl GuestBytes,
        results: &mut Vec<Result<(), RequestError>>,
    ) {
        for command in commands {
            let disk = self.disk.clone();
            // A failure shows again when the command is carried out.
            let _ = self.fetch_edges(command);
            let result = lock(&disk.hooks).execute(self, origin, command, memory);
            self.count(command, result);
            results.push(result);
        }
    }
}

impl Disk {
    /// As `with_hooks`, and no request changes the disk meanwhile.
    pub(super) fn with_requests_held<R>(&self, action: impl FnOnce(&mut Hooks) -> R) -> R {
        self.with_hooks(|hooks| {
            self.hooked.store(true, std::sync::atomic::Ordering::SeqCst);
            self.volume.wait_for_batches();
            action(hooks)
        })
    }

    /// Fails all requests from now on, and does to the unflushed ones what `keep` says.
    pub fn power_cut(&self, keep: Keep) -> Result<CutReport, Error> {
        self.with_hooks(|hooks| {
            if !std::mem::replace(&mut hooks.powered, false) {
                return Err(Error::PoweredOff);
            }
            let Some(cache) = &mut hooks.cache else {
                return Ok(CutReport::default());
            };
            let handle = self.volume.handle();
            let (report, unsettled) = cache.cut(&self.store, &handle, keep);
            let (repair, flush) = (hooks.next_timing(), hooks.next_timing());
            if let Some(recording) = &mut hooks.recording {
                for range in unsettled {
                    recording.contents(&handle, repair, range);
                }
                recording.flush(flush);
                recording.commit();
            }
            Ok(report)
        })
    }

    pub fn power_on(&self) {
        self.with_hooks(|hooks| hooks.powered = true);
    }

    pub fn is_powered(&self) -> bool {
        lock(&self.hooks).powered
    }
}
