//! Pairs each of the guest's block requests with the back end's view of it.
//!
//! The two sides have different clocks, so only content is compared: operation
//! and sectors, first come first served among equals. Flushes are all equal,
//! which works only if both traces cover the same stretch. The guest therefore
//! asks for the disk's serial number before and after the command, and those
//! two requests fence the stretch on both sides.

use std::collections::{HashMap, VecDeque};

use super::Error;
use super::ftrace::{Device, Event};
use crate::disk::TraceEvent;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    Read,
    Write,
    Flush,
    /// Discard, write-zeroes or secure erase.
    Clear,
    GetId,
}

/// What both sides know of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub operation: Operation,
    pub sector: u64,
    pub sectors: u64,
}

impl Identity {
    fn new(operation: Operation, sector: u64, sectors: u64) -> Self {
        let (sector, sectors) = match operation {
            Operation::Flush | Operation::GetId => (0, 0),
            _ => (sector, sectors),
        };
        Self {
            operation,
            sector,
            sectors,
        }
    }

    /// Reads a `block_*` event: `254,0 WS ... 2048 + 8 ...`.
    pub fn of_event(event: &Event) -> Option<Self> {
        let (before, after) = event.text.split_once(" + ")?;
        let sector = before.rsplit(' ').next()?.parse().ok()?;
        let sectors = after.split(' ').next()?.parse().ok()?;
        // A leading F asks for a flush first; the next letter is the operation.
        let operation = match block_flags(event).as_bytes() {
            [b'F', b'W', ..] if sectors == 0 => Operation::Flush,
            [b'W', ..] | [b'F', b'W', ..] => Operation::Write,
            [b'F', ..] => Operation::Flush,
            [b'R', ..] => Operation::Read,
            [b'N', ..] if sectors == 0 => Operation::GetId,
            _ => Operation::Clear,
        };
        Some(Self::new(operation, sector, sectors))
    }

    fn of_served(served: &TraceEvent) -> Self {
        let operation = match served.op.as_str() {
            "read" => Operation::Read,
            "write" => Operation::Write,
            "flush" => Operation::Flush,
            "get-id" => Operation::GetId,
            _ => Operation::Clear,
        };
        Self::new(operation, served.sector, served.sectors)
    }
}

/// The letters by which the block layer describes a request, such as `WSM`.
pub fn block_flags<'a>(event: &Event<'a>) -> &'a str {
    event.text.split(' ').nth(1).unwrap_or_default()
}

/// A request that the guest's driver put on a virtqueue.
#[derive(Debug)]
pub struct Request<'a> {
    pub identity: Identity,
    /// The task that asked for it. A kernel worker may have issued it.
    pub submitter: u32,
    pub completed_ns: Option<u64>,
    pub partner: Option<&'a TraceEvent>,
}

/// The fenced stretch of both traces.
pub struct Joined<'a> {
    pub device: Device,
    pub events: &'a [Event<'a>],
    /// Keyed by the position of their `block_rq_issue` in `events`.
    pub requests: HashMap<usize, Request<'a>>,
    /// Requests that only the back end saw.
    pub unclaimed: usize,
    /// Events that the back end dropped because its reader was slow.
    pub lost: u64,
}

/// The back end reports each range of a discard by itself, all with one time.
/// The guest knows only the first sector and the total, so make them one again.
pub fn gather_ranges(served: &mut Vec<TraceEvent>) {
    served.dedup_by(|next, first| {
        let same_request = Identity::of_served(next).operation == Operation::Clear
            && (&next.op, next.queue, next.time_ns) == (&first.op, first.queue, first.time_ns);
        if same_request {
            first.sectors = first.sectors.saturating_add(next.sectors);
            first.freed = first.freed.saturating_add(next.freed);
            first.lost = first.lost.saturating_add(next.lost);
        }
        same_request
    });
}

pub fn join<'a>(events: &'a [Event<'a>], served: &'a [TraceEvent]) -> Result<Joined<'a>, Error> {
    let (device, events, fences) = fenced_events(events).ok_or(Error::GuestFence)?;
    let served = fenced_served(served, fences).ok_or(Error::DiskFence)?;

    let mut waiting = Queues::default();
    for request in served {
        waiting.push(Identity::of_served(request), request);
    }
    let mut requests = guest_requests(events, device);
    for position in 0..events.len() {
        if let Some(request) = requests.get_mut(&position) {
            request.partner = waiting.pop(request.identity);
        }
    }
    Ok(Joined {
        device,
        events,
        requests,
        unclaimed: waiting.0.values().map(VecDeque::len).sum(),
        lost: served
            .iter()
            .map(|request| request.lost)
            .fold(0, u64::saturating_add),
    })
}

/// The traced disk, the events between its outermost fences, and the number of
/// fences: the command may have read the serial number too.
fn fenced_events<'a>(events: &'a [Event<'a>]) -> Option<(Device, &'a [Event<'a>], usize)> {
    let is_fence = |event: &Event| {
        event.name == "block_rq_issue"
            && Identity::of_event(event).is_some_and(|it| it.operation == Operation::GetId)
    };
    let device = events.iter().find(|event| is_fence(event))?.device()?;
    let fences: Vec<usize> = (0..events.len())
        .filter(|&at| is_fence(&events[at]) && events[at].device() == Some(device))
        .collect();
    let [first, .., last] = fences[..] else {
        return None;
    };
    Some((device, &events[first + 1..last], fences.len()))
}

/// The back end was traced from before the boot, so count from the end.
fn fenced_served(served: &[TraceEvent], fences: usize) -> Option<&[TraceEvent]> {
    let mut positions = (0..served.len())
        .rev()
        .filter(|&at| Identity::of_served(&served[at]).operation == Operation::GetId);
    let last = positions.next()?;
    let first = positions.nth(fences - 2)?;
    Some(&served[first + 1..last])
}

fn guest_requests<'a>(events: &[Event], device: Device) -> HashMap<usize, Request<'a>> {
    let mut requests = HashMap::new();
    let mut in_flight = Queues::default();
    let mut submitters = Submitters::default();
    for (position, event) in events.iter().enumerate() {
        if !event.name.starts_with("block_") || event.device() != Some(device) {
            continue;
        }
        let Some(identity) = Identity::of_event(event) else {
            continue;
        };
        match event.name {
            "block_bio_queue" => submitters.note(event, identity),
            "block_rq_issue" => {
                let request = Request {
                    identity,
                    submitter: submitters.of(identity).unwrap_or(event.pid),
                    completed_ns: None,
                    partner: None,
                };
                requests.insert(position, request);
                in_flight.push(identity, position);
            }
            // The ring was full. The request will be issued again.
            "block_rq_requeue" => {
                if let Some(issue) = in_flight.0.get_mut(&identity).and_then(VecDeque::pop_back) {
                    requests.remove(&issue);
                }
            }
            "block_rq_complete" => {
                if let Some(request) = in_flight.pop(identity).and_then(|at| requests.get_mut(&at))
                {
                    request.completed_ns = Some(event.time_ns);
                }
            }
            _ => {}
        }
    }
    requests
}

/// Who last queued I/O at each sector, and who last asked for a flush.
#[derive(Default)]
struct Submitters {
    by_sector: HashMap<u64, u32>,
    flush: Option<u32>,
}

impl Submitters {
    fn note(&mut self, bio: &Event, identity: Identity) {
        // virtio has no forced write (a later F), so that too becomes a flush.
        if block_flags(bio).contains('F') {
            self.flush = Some(bio.pid);
        }
        if identity.sectors > 0 {
            self.by_sector.insert(identity.sector, bio.pid);
        }
    }

    fn of(&self, identity: Identity) -> Option<u32> {
        match identity.operation {
            Operation::Flush => self.flush,
            Operation::GetId => None,
            _ => self.by_sector.get(&identity.sector).copied(),
        }
    }
}

/// A first-in, first-out queue for each identity.
struct Queues<T>(HashMap<Identity, VecDeque<T>>);

impl<T> Default for Queues<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> Queues<T> {
    fn push(&mut self, identity: Identity, item: T) {
        self.0.entry(identity).or_default().push_back(item);
    }

    fn pop(&mut self, identity: Identity) -> Option<T> {
        self.0.get_mut(&identity)?.pop_front()
    }
}
