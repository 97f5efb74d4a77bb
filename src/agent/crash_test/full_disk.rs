//! A disk that has no more space from one call on.
//!
//! The calls are refused here and not by the filesystem, which would do so at a moment that depends
//! on its reserves, and differently in each run.

use std::collections::HashMap;

use super::decode::Decoded;
use crate::protocol::trace::{CallKind, FailingRequest, Timing};
use crate::sys::{self, Pid, Register, Syscall};

pub const ENOSPC: i64 = 28;

pub struct FullDisk {
    /// How many more calls find space.
    room: u64,
    pub has_run_out: bool,
    /// The length that each shortened write had asked for.
    shortened: HashMap<Pid, u64>,
}

impl FullDisk {
    pub fn new(timing: &Timing) -> Self {
        let room = match timing {
            Timing::Failing {
                request: FailingRequest::Space,
                number,
            } => number - 1,
            _ => u64::MAX,
        };
        Self {
            room,
            has_run_out: false,
            shortened: HashMap::new(),
        }
    }

    /// Returns whether a call that is about to begin has been refused. The first write that finds
    /// too little space writes half of its bytes instead.
    pub fn refuses(&mut self, thread: Pid, syscall: &Syscall, decoded: &mut Decoded) -> bool {
        const FREES_SPACE: u64 = 2 | 8;
        let (call, [_, second, third, ..]) = (&mut decoded.call, syscall.arguments);
        let length = matches!(call.name.as_str(), "write" | "pwrite").then_some(third);
        let needs_space = match call.operation {
            CallKind::Create | CallKind::Link => decoded.is_free_name(),
            CallKind::Allocate => call.name != "fallocate" || second & FREES_SPACE == 0,
            CallKind::Write => call.offset.saturating_add(length.unwrap_or(1)) > decoded.size,
            _ => false,
        };
        if !needs_space || length == Some(0) {
            return false;
        } else if self.room > 0 {
            self.room -= 1;
            return false;
        }
        // These fail only if the thread has been killed.
        let set = |register, value| drop(sys::set_register(thread, register, value));
        let is_first = !std::mem::replace(&mut self.has_run_out, true);
        if let Some(length @ 2..) = length.filter(|_| is_first) {
            set(Register::ThirdArgument, (length / 2) as i64);
            self.shortened.insert(thread, length);
            decoded.call.is_short = true;
            return false;
        }
        set(Register::CallNumber, -1);
        set(Register::Result, -ENOSPC);
        true
    }

    /// A program may count on a call leaving its arguments in their registers.
    pub fn call_has_ended(&mut self, thread: Pid) {
        if let Some(length) = self.shortened.remove(&thread) {
            let _ = sys::set_register(thread, Register::ThirdArgument, length as i64);
        }
    }
}
