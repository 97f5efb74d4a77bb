//! A private copy of what a run of requests writes, for a disk that is being recorded.
//!
//! The disk and the log must get the same bytes, although the guest may change its own at any time.
//! The log could read them back from the disk, but they have just been written past the CPU's
//! caches. So both take them from this copy, which stays in the caches.

use super::{Command, Data, GuestBytes};
use crate::memory::Span;
use crate::memory::cpu::{self, Pair};
use crate::split::Segment;
use crate::store::PAGE_SIZE;

/// A run that writes more is not copied.
const CAPACITY: usize = 2 << 20;

#[derive(Default)]
pub struct Staging {
    buffer: Vec<u8>,
    /// For each command, where its bytes lie in the copy.
    places: Vec<Segment>,
}

pub struct Staged<'a> {
    /// The same commands, with addresses in `bytes`.
    pub commands: Vec<Command<'a>>,
    pub bytes: &'a mut [u8],
}

impl Staging {
    /// `None` if the commands write too much, or need the guest's memory for more than writes.
    pub fn copy<'a>(
        &'a mut self,
        commands: &[Command<'a>],
        memory: &impl GuestBytes,
    ) -> Option<Staged<'a>> {
        self.places.clear();
        let mut total = 0;
        for command in commands {
            let len = match command {
                Command::Write(data) => data.len as usize,
                Command::Read(_) | Command::Identify(_) => return None,
                _ => 0,
            };
            let address = total as u64;
            self.places.push(Segment { address, len });
            total += len;
        }
        if total > CAPACITY {
            return None;
        }
        self.buffer
            .resize(self.buffer.len().max(total + PAGE_SIZE), 0);
        let start = self.buffer.as_ptr().addr().wrapping_neg() % PAGE_SIZE;
        let bytes = &mut self.buffer[start..start + total];
        gather(commands, memory, Span::from(&mut *bytes));
        let relocate = |(command, place): (&Command<'a>, &'a Segment)| match *command {
            Command::Write(data) if data.len > 0 => Command::Write(Data {
                segments: std::slice::from_ref(place),
                ..data
            }),
            other => other,
        };
        let commands = commands.iter().zip(&self.places).map(relocate).collect();
        Some(Staged { commands, bytes })
    }
}

/// Copies the data of the writes to `target`, end to end.
fn gather(commands: &[Command], memory: &impl GuestBytes, mut target: Span) {
    let mut pages: Vec<Pair> = Vec::with_capacity(target.len() / PAGE_SIZE);
    for command in commands {
        let Command::Write(data) = command else {
            continue;
        };
        for segment in data.segments {
            let (source, part) = (
                memory.span(segment.address, segment.len),
                target.slice(0, segment.len),
            );
            target = target.split_at(segment.len).1;
            if segment.len == PAGE_SIZE {
                pages.push((part, source));
            } else {
                part.copy_from(source);
            }
        }
    }
    cpu::copy_cold_pages(&pages);
}
