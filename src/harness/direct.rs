//! A disk with no socket and no ring, for measuring the store by itself.

use std::sync::Arc;

use super::{open_pool, settings};
use crate::disk::{Command, Data, Disk, Origin, Port, RequestError};
use crate::memory::Span;
use crate::split::Segment;

/// One thread's way into a disk. A clone is another thread's way into the same disk.
pub struct DirectDisk {
    disk: Arc<Disk>,
    port: Port,
    segments: Vec<Segment>,
    results: Vec<Result<(), RequestError>>,
}

impl DirectDisk {
    pub fn new(size: u64) -> Self {
        Self::of(
            open_pool(size, 2 * size, None)
                .unwrap()
                .pool
                .main_disk(settings(false)),
        )
    }

    fn of(disk: Arc<Disk>) -> Self {
        Self {
            port: Port::new(Arc::clone(&disk)),
            disk,
            segments: Vec::new(),
            results: Vec::new(),
        }
    }

    /// Carries out one batch as a worker would. Each request is an offset and whether it writes,
    /// and has an equal share of `memory`.
    pub fn transfer(
        &mut self,
        requests: impl ExactSizeIterator<Item = (u64, bool)> + Clone,
        memory: &mut [u8],
    ) {
        let len = memory.len() / requests.len();
        self.segments.clear();
        self.segments
            .extend((0..requests.len()).map(|index| Segment {
                address: (index * len) as u64,
                len,
            }));
        let commands = requests
            .zip(self.segments.chunks(1))
            .map(|((offset, write), segments)| {
                let data = Data {
                    offset,
                    len: len as u64,
                    segments,
                };
                if write {
                    Command::Write(data)
                } else {
                    Command::Read(data)
                }
            });
        self.results.clear();
        self.port.execute(
            Origin::default(),
            commands,
            &Span::from(memory),
            &mut self.results,
        );
        assert!(self.results.iter().all(Result::is_ok), "{:?}", self.results);
    }
}

impl Clone for DirectDisk {
    fn clone(&self) -> Self {
        Self::of(Arc::clone(&self.disk))
    }
}
