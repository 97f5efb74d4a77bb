//! Where a call was made: what the agent saves of a thread's stack, and what the host makes of it.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::wire::{Wire, wire_structs};

wire_structs! {
    /// All that the host needs to unwind one thread. It depends on no earlier stack.
    #[derive(Default)]
    pub struct Stack {
        /// An address inside the instruction that made the call or caused the fault.
        pub instruction: u64,
        pub stack_pointer: u64,
        pub frame_pointer: u64,
        /// The address and value of each word that points to code or into the stack, lowest first.
        pub words: Vec<(u64, u64)>,
        /// The code that the instruction and the words point to.
        pub mappings: Vec<Mapping>,
    }

    /// An executable part of a file in a process's memory.
    pub struct Mapping {
        pub start: u64,
        pub end: u64,
        /// The place in the file that is mapped at `start`.
        pub offset: u64,
        pub path: PathBuf,
        pub size: u64,
        /// The file's [`fingerprint`], if the agent could read it.
        pub fingerprint: Option<u64>,
    }

    /// A place in the workload's code that led to a [`Call`](crate::crash_test::Call).
    #[derive(Default, Eq, Hash)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize), serde(default))]
    #[non_exhaustive]
    pub struct Frame {
        /// The demangled name of the function, if the binary has symbols or debug information.
        #[cfg_attr(not(in_guest), serde(skip_serializing_if = "Option::is_none"))]
        pub function: Option<String>,
        /// The source file. It is relative if it lies below the folder in which the test ran.
        #[cfg_attr(not(in_guest), serde(skip_serializing_if = "Option::is_none"))]
        pub file: Option<String>,
        /// The line in that file, counted from 1.
        #[cfg_attr(not(in_guest), serde(skip_serializing_if = "Option::is_none"))]
        pub line: Option<u64>,
        /// The path of the program or shared library.
        pub binary: String,
        /// The position in the binary's file of a byte of the instruction.
        pub offset: u64,
    }
}

impl Mapping {
    pub fn contains(&self, address: u64) -> bool {
        (self.start..self.end).contains(&address)
    }
}

/// Tells two builds of a binary apart by size, modification time and first page, in which linkers
/// put the build id. One compiler builds the agent and the host, so they have the same hasher.
pub fn fingerprint(file: &File) -> io::Result<u64> {
    let (facts, mut page) = (file.metadata()?, Vec::with_capacity(4096));
    file.take(4096).read_to_end(&mut page)?;
    let mut hasher = DefaultHasher::new();
    (facts.len(), facts.mtime(), facts.mtime_nsec(), page).hash(&mut hasher);
    Ok(hasher.finish())
}
