//! Says where in the user's code a call was made, from the stack that the agent saved.
//!
//! | file | job |
//! |---|---|
//! | `binary` | keep what is known about each address of one program or library |
//! | `elf`, `debug_file` | read its sections and symbols, and find its debug information |
//! | `unwind` | get from a frame to its caller's |
//! | `source`, `names` | find the function, file and line of an address, and put them in words |
//! | `runtime` | tell the standard libraries from the user's code |
//!
//! Neither the stacks nor the binaries are trusted. What cannot be read is left out.

mod binary;
mod debug_file;
mod elf;
mod names;
pub(super) mod runtime;
mod source;
mod unwind;

use std::collections::HashMap;
use std::path::PathBuf;

pub use crate::protocol::stack::Frame;
use crate::protocol::stack::{Mapping, Stack};
use binary::Binary;
use elf::Allowance;
use unwind::Registers;

const MOST_FRAMES: usize = 4;
/// Unwinding gives up after so many frames, of the user's or not.
const MOST_STEPS: usize = 64;
/// Each binary keeps up to two files open.
const MOST_BINARIES: usize = 64;

pub struct Locator {
    sees_host_files: bool,
    /// The key is a path and a fingerprint.
    binaries: HashMap<(PathBuf, u64), Binary>,
    allowance: Allowance,
}

impl Locator {
    /// A guest that does not see the host's files cannot make the host open any.
    pub fn new(sees_host_files: bool) -> Self {
        Self {
            sees_host_files,
            binaries: HashMap::new(),
            allowance: Allowance::default(),
        }
    }

    /// The user's frames, innermost first. There are none if a standard library acted by itself,
    /// as it does when it flushes its buffers after `main` has returned.
    pub fn locate(&mut self, stack: &Stack) -> Vec<Frame> {
        let mut frames = Vec::new();
        // A static program's C library has no lines. These count only if no frame has one.
        let mut doubtful = Vec::new();
        let mut next = Some(Registers::of(stack));
        for _ in 0..MOST_STEPS {
            let Some(registers) = next.filter(|_| frames.len() < MOST_FRAMES) else {
                break;
            };
            let holds_it = |mapping: &&Mapping| mapping.contains(registers.instruction);
            let Some(mapping) = stack.mappings.iter().find(holds_it) else {
                break;
            };
            let offset = (registers.instruction - mapping.start).wrapping_add(mapping.offset);
            let Some(binary) = self.binary(mapping) else {
                if frames.is_empty() || !runtime::is_library(&mapping.path) {
                    frames.push(Frame::at(&mapping.path, offset));
                }
                break;
            };
            let is_static = binary.is_static;
            let site = binary.site(offset);
            for frame in &site.frames {
                match is_static && frame.line.is_none() {
                    true => doubtful.push(frame.clone()),
                    false => frames.push(frame.clone()),
                }
            }
            next = site.rule.and_then(|rule| rule.caller(registers, stack));
        }
        if frames.is_empty() {
            frames = doubtful;
        }
        frames.truncate(MOST_FRAMES);
        frames
    }

    /// The host's copy of a mapped file, if it has the very same.
    fn binary(&mut self, mapping: &Mapping) -> Option<&mut Binary> {
        let fingerprint = mapping.fingerprint.filter(|_| self.sees_host_files)?;
        let key = (mapping.path.clone(), fingerprint);
        if !self.binaries.contains_key(&key) {
            let binary = Binary::open(mapping, &self.allowance)?;
            if self.binaries.len() == MOST_BINARIES {
                self.binaries.clear();
            }
            self.binaries.insert(key.clone(), binary);
        }
        self.binaries.get_mut(&key)
    }
}
