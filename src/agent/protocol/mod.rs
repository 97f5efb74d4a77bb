//! What the host and the agent say to each other. Both compile this folder, and always from the
//! same source, so the messages need no version.
//!
//! This file has the messages, and `wire` their bytes. `tunnel` has both ends of a connection to a
//! published port. The other files have what the messages carry in a crash test.

pub mod changes;
pub mod printable;
pub mod shapes;
pub mod stack;
pub mod steps;
pub mod trace;
pub mod tunnel;
pub mod wire;

use std::ffi::OsString;
use std::path::PathBuf;

use changes::Change;
use stack::Stack;
use steps::{Entry, Findings, Setting, Step};
use trace::Call;
use tunnel::Packet;
use wire::{Wire, wire_enums, wire_structs};

/// The name of the virtio-serial port that carries the messages.
pub const PORT_NAME: &str = "radixblk.agent";
/// The agent's program in the guest. The folder `bin` beside it has a link for each of its tools.
pub const AGENT_PATH: &str = "/run/radixblk/agent";
/// Lists the modules that the agent loads before it can reach the host.
pub const BOOT_MODULES: &str = "/lib/modules/order";
/// The virtiofs tag of the host's files.
pub const HOST_TAG: &str = "host";
pub const FIRST_DISK: &str = "/dev/vda";
/// The file that holds the marks of a crash state, one to a line.
pub const MARKS_FILE: &str = "/run/radixblk/check/marks";
/// The file that holds what the workload had printed before the cut.
pub const OUTPUT_FILE: &str = "/run/radixblk/check/output";
/// Where a disk is mounted before it becomes the root.
pub const DISK_ROOT: &str = "/disk-root";

wire_enums! {
    /// A message from the host.
    pub enum ToGuest {
        /// Gets one `Reply`. The host sends no other request until then.
        Request { request: Request },
        /// Gets `Ended`, after the command's output. The host chooses the number.
        Start { number: u64, command: Launch },
        /// More for the command's standard input. No bytes means its end.
        Input { bytes: Vec<u8> },
        ResizeTerminal { rows: u64, columns: u64 },
        /// For a command and its process group.
        Signal { number: u64, signal: i32 },
        Tunnel { number: u64, packet: Packet },
        /// The answer to the question with this number.
        Answer { number: u64, answer: Answer },
    }

    /// A message from the agent.
    pub enum ToHost {
        /// The guest has booted, perhaps for the second time.
        Hello,
        Reply { reply: Reply },
        Output { number: u64, bytes: Vec<u8> },
        ErrorOutput { number: u64, bytes: Vec<u8> },
        /// With `Exited`, or with `Failed`.
        Ended { number: u64, reply: Reply },
        Tunnel { number: u64, packet: Packet },
        /// The command has taken this much input, so the host may send as much again.
        InputTaken { length: u64 },
        Question { number: u64, question: Question },
        /// More of a crash test's folder. With no entries, it says that the listing goes on.
        Entries { entries: Vec<Entry> },
        /// What the next call that is told has done to the folder.
        Changes { changes: Vec<Change> },
        /// More of the bytes that those changes refer to.
        Data { bytes: Vec<u8> },
    }

    pub enum Request {
        /// Sets the clock, and seeds the random numbers, which a saved guest would repeat.
        Wake { unix_nanoseconds: u64, seed: Vec<u8> },
        /// Waits until the kernel has found so many virtio devices, besides the port.
        FindDevices { count: u64 },
        /// Loads these modules of the initramfs, in this order.
        LoadModules { names: Vec<String> },
        LoadModule { name: String, contents: Vec<u8> },
        /// Replies with `Sections`.
        FindSections { module: String },
        /// Makes the host's files, under a writable layer, the root of all later commands. It
        /// gets an empty folder at `point`.
        EnterHostRoot { point: PathBuf },
        /// Makes what is mounted at `DISK_ROOT` the root of all later commands. `/host` is shown in
        /// it only if asked for, since that needs a new folder on the disk.
        EnterDiskRoot { with_copies: bool },
        /// Makes the account the owner of a filesystem that is new.
        Give { point: PathBuf, account: Account },
        /// Replaces what is at `path`, and makes the folders above it. So does `Link`.
        WriteFile { path: PathBuf, mode: u64, bytes: Vec<u8> },
        Link { path: PathBuf, target: PathBuf },
        /// Replies with `Disk`.
        ExamineDisk,
        /// Discards the first disk's ranges, each an offset and a length, then writes the pieces.
        WriteDisk { discards: Vec<(u64, u64)>, pieces: Vec<(u64, Vec<u8>)> },
        Mount { source: String, point: PathBuf, kind: String, options: String },
        /// Kills all that commands left running, and unmounts all at or below `point`.
        Unmount { point: PathBuf },
        /// As `Unmount`, but also for every disk and shared folder. Replies with `LostWrites` if
        /// the filesystem at `point` could not write all that it was given.
        ShutDown { point: PathBuf },
        /// Replies with `Found`.
        CrashTest { setting: Setting, step: Box<Step> },
    }

    /// Who runs a command.
    pub enum Account {
        Named { name: String },
        Numbered { uid: u64 },
        /// It need not be in the guest's `/etc/passwd`.
        Exact { uid: u64, gid: u64, groups: Vec<u64> },
    }

    pub enum Streams {
        /// Pipes, with these bytes as the input.
        Fixed { input: Vec<u8> },
        /// Pipes, with the input that the host sends while the command runs.
        Pipes,
        Terminal { rows: u64, columns: u64 },
    }

    pub enum Reply {
        Done,
        Failed { cause: String },
        /// A disk is blank if its first MiB is all zeros.
        Disk { size: u64, block_size: u64, is_read_only: bool, is_blank: bool, volumes: Vec<Volume> },
        /// The status is as a shell gives it.
        Exited { status: u64 },
        /// The name and address of each section of a loaded module.
        Sections { sections: Vec<(String, u64)> },
        LostWrites { cause: String },
        Found { findings: Findings },
    }

    /// What a program in the guest can ask of the host.
    pub enum Question {
        Mark { text: String },
        /// A workload has made this call. Like a mark, it gets a place in the disk's log.
        Call { call: Call, stack: Stack },
        /// So does what the workload prints, and its being killed.
        Printed { bytes: Vec<u8> },
        Killed,
        /// The name may be an alias, such as `fs-xfs`. The modules in `loaded` are not sent again.
        Module { name: String, loaded: Vec<String> },
    }

    pub enum Answer {
        Done,
        Failed { cause: String },
        /// Each module is a name and the contents of its file. The one that was asked for is last.
        Modules { modules: Vec<(String, Vec<u8>)> },
    }
}

wire_structs! {
    /// A command with all that it starts with.
    pub struct Launch {
        pub words: Vec<OsString>,
        pub variables: Vec<(OsString, OsString)>,
        pub folder: PathBuf,
        /// With none, it runs as root.
        pub account: Option<Account>,
        pub streams: Streams,
    }

    /// A partition of the first disk, or the whole disk if its number is 0.
    pub struct Volume {
        pub partition: u64,
        pub size: u64,
        /// The kernel's name for the Linux filesystem that it holds.
        pub filesystem: Option<String>,
        pub label: String,
    }
}
