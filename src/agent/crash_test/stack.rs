//! Saves what the host needs to unwind a stopped thread.
//!
//! Unwinding reads only return addresses and saved frame pointers. So only the words that could be
//! one of those are sent, with the mappings that they point to.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use crate::protocol::stack::{Mapping, Stack, fingerprint};
use crate::sys::{self, Pid};

/// The agent looks at 64 KiB of a stack.
const WORDS_READ: usize = 8192;
const MOST_WORDS: usize = 1024;
const MOST_MAPPINGS: usize = 32;
/// Nothing says when a thread has ended, so all are forgotten when there are so many.
const MOST_THREADS: usize = 256;

/// A file's device, inode, size and modification time.
type Version = (u64, u64, u64, i64, i64);

#[derive(Default)]
pub struct Stacks {
    buffer: Vec<u64>,
    layouts: HashMap<Pid, Layout>,
    fingerprints: HashMap<Version, Option<u64>>,
}

/// The code that a thread had mapped when its mappings were last read.
#[derive(Default)]
struct Layout {
    read_only_pages: Option<u64>,
    /// These are in the order of their addresses.
    code: Vec<(Mapping, Version)>,
}

impl Stacks {
    /// The thread must be stopped. If it has been killed meanwhile, the stack is empty.
    pub fn capture(&mut self, thread: Pid) -> Stack {
        self.buffer.resize(WORDS_READ, 0);
        let Ok((registers, words)) = sys::registers_and_stack(thread, &mut self.buffer) else {
            return Stack::default();
        };
        let [rbp, orig_rax, rip, rsp] = [4, 15, 16, 19].map(|index| registers[index]);
        // In a system call, the instruction pointer has already passed the instruction.
        let is_in_call = orig_rax.cast_signed() >= 0;
        let start = Stack {
            instruction: rip.wrapping_sub(is_in_call.into()),
            stack_pointer: rsp,
            frame_pointer: rbp,
            ..Stack::default()
        };
        if self.layouts.len() >= MOST_THREADS {
            self.layouts.clear();
        }
        let layout = self.layouts.entry(thread).or_default();
        let read_only_pages = read_only_pages(thread);
        if layout.read_only_pages == read_only_pages {
            let (stack, used) = layout.sift(start.clone(), words);
            let is_current = |(mapping, known): &&(Mapping, Version)| {
                version(&link_to(thread, mapping.start, mapping.end)) == Some(*known)
            };
            if layout.find(stack.instruction).is_some() && used.iter().all(is_current) {
                return stack;
            }
        }
        let maps = read_about(thread, "maps").unwrap_or_default();
        let lines = maps.split(|&byte| byte == b'\n');
        let code = lines.filter_map(|line| code_in(line, thread, &mut self.fingerprints));
        *layout = Layout {
            read_only_pages,
            code: code.collect(),
        };
        layout.sift(start, words).0
    }
}

impl Layout {
    fn find(&self, address: u64) -> Option<&(Mapping, Version)> {
        let index = self.code.partition_point(|(code, _)| code.end <= address);
        let next = self.code.get(index);
        next.filter(|(code, _)| code.contains(address))
    }

    /// Adds the useful words and their mappings to `stack`, and says which entries those were.
    fn sift(&self, mut stack: Stack, words: &[u64]) -> (Stack, Vec<&(Mapping, Version)>) {
        let mut used = Vec::from_iter(self.find(stack.instruction));
        let lowest = self.code.first().map_or(0, |(code, _)| code.start);
        for (index, &word) in words.iter().enumerate().filter(|word| *word.1 >= lowest) {
            if let Some(code) = self.find(word) {
                if !used.iter().any(|other| other.0.start == code.0.start) {
                    used.push(code);
                }
            } else if word.wrapping_sub(stack.stack_pointer) >= size_of_val(words) as u64 {
                continue;
            }
            let address = stack.stack_pointer + 8 * index as u64;
            stack.words.push((address, word));
            if stack.words.len() == MOST_WORDS || used.len() == MOST_MAPPINGS {
                break;
            }
        }
        stack.mappings = used.iter().map(|(code, _)| code.clone()).collect();
        (stack, used)
    }
}

/// `fs::read` would ask for the size and then read in small steps, which is slow under emulation.
fn read_about(thread: Pid, name: &str) -> Option<Vec<u8>> {
    let file = File::open(format!("/proc/{thread}/{name}")).ok()?;
    let mut bytes = Vec::with_capacity(8192);
    file.take(u64::MAX).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

/// This changes when a library is loaded, but not when the heap or a stack grows. It is much
/// cheaper to read than the mappings.
fn read_only_pages(thread: Pid) -> Option<u64> {
    let counts = String::from_utf8(read_about(thread, "statm")?).ok()?;
    let count = |index| counts.split(' ').nth(index)?.parse::<u64>().ok();
    count(0)?.checked_sub(count(5)?)
}

/// This leads to the file that is mapped, even if its path now names another.
fn link_to(thread: Pid, start: u64, end: u64) -> String {
    format!("/proc/{thread}/map_files/{start:x}-{end:x}")
}

fn version(link: &str) -> Option<Version> {
    let file = fs::metadata(link).ok().filter(|file| file.is_file())?;
    let (seconds, nanoseconds) = (file.mtime(), file.mtime_nsec());
    Some((file.dev(), file.ino(), file.len(), seconds, nanoseconds))
}

/// Reads a line of `/proc/PID/maps`, if it is about an executable part of a file.
fn code_in(
    line: &[u8],
    thread: Pid,
    fingerprints: &mut HashMap<Version, Option<u64>>,
) -> Option<(Mapping, Version)> {
    // A new access time would be a write to the disk under test.
    const O_NOATIME: i32 = 0o1_000_000;
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let range = fields.next()?;
    fields.next().filter(|rights| rights.contains(&b'x'))?;
    let number = |digits: &[u8]| u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    let mut range = range.split(|&byte| byte == b'-').map(number);
    let (start, end, offset) = (range.next()??, range.next()??, number(fields.next()?)?);
    let path = OsStr::from_bytes(fields.nth(2)?.trim_ascii_start()).into();
    let link = link_to(thread, start, end);
    let version = version(&link)?;
    let fingerprint = *fingerprints.entry(version).or_insert_with(|| {
        let mut options = File::options();
        let file = options.read(true).custom_flags(O_NOATIME).open(link);
        fingerprint(&file.ok()?).ok()
    });
    let mapping = Mapping {
        start,
        end,
        offset,
        path,
        size: version.2,
        fingerprint,
    };
    Some((mapping, version))
}
