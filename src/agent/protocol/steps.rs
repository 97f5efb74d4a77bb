//! The steps of a crash test that a guest carries out, and what it finds.

use std::ffi::OsString;
use std::path::PathBuf;

use super::Account;
use super::changes::Edit;
use super::shapes::{AddedSync, Shapes};
use super::trace::Timing;
use super::wire::{Wire, wire_enums, wire_structs};

/// So much of the end of a command's output is kept.
pub const OUTPUT_TAIL: usize = 4096;
/// So much of the beginning of a workload's standard output is recorded.
pub const MAX_PRINTED: usize = 1 << 20;

wire_enums! {
    pub enum Step {
        /// Mounts the disk, runs the script, lists the folder and unmounts.
        SetUp { script: Option<String> },
        /// Mounts the disk for the workload, and leaves nothing of that to be written later.
        Mount,
        /// Runs the workload and lists the folder. Each call is put to the host as a question.
        Record { plan: RunPlan },
        Unmount,
        /// Adds to what the guest keeps of a run for its states: what it wrote, or else printed.
        Keep { run: u64, is_printed: bool, bytes: Vec<u8> },
        /// Mounts the state that the disk is in. Unless the digest of its files is `known`, it
        /// runs the check, or sends the files if there is none. Then it unmounts.
        Visit { state: StateFacts, known: Vec<u64>, check: Option<Check> },
        /// Runs the check in an empty folder.
        CheckEmpty { state: StateFacts, check: Check },
        /// Mounts the state and leaves it so, for a shell.
        Open { state: StateFacts },
        /// Mounts the state, and sends its files as changes to an empty folder.
        Extract { state: StateFacts },
    }

    #[derive(Copy)]
    pub enum ServerTrouble {
        Ended { status: i32 },
        NeverReady,
        NeverStopped,
    }

    #[derive(Copy, Default, Eq)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    #[cfg_attr(not(in_guest), serde(rename_all = "kebab-case"))]
    pub enum EntryKind {
        #[default]
        File,
        Folder,
        Symlink,
        Special,
    }
}

wire_structs! {
    /// What all steps of one test have in common.
    pub struct Setting {
        /// Where the disk is mounted, and the user's commands start.
        pub folder: PathBuf,
        pub filesystem: String,
        pub mount_options: String,
        pub variables: Vec<(OsString, OsString)>,
        pub account: Option<Account>,
        /// The limit for one command of the user's.
        pub timeout_milliseconds: u64,
    }

    pub struct RunPlan {
        pub timing: Timing,
        /// It is empty if the run is only the restart after a power cut.
        pub workload: Vec<OsString>,
        /// The workload is killed when it has made so many calls, and begins another.
        pub calls_until_kill: Option<u64>,
        /// The script that runs after the workload.
        pub restart: Option<String>,
        pub service: Option<Service>,
        pub has_unseen_calls: bool,
        pub wants_stacks: bool,
        pub syncs: Vec<AddedSync>,
        pub shapes: Shapes,
    }

    /// The scripts that start a server, and that tell whether it is ready.
    pub struct Service {
        pub command: String,
        pub ready: String,
    }

    #[derive(Default)]
    pub struct Check {
        pub script: String,
        pub service: Option<Service>,
    }

    /// What a guest needs to know of a state, besides its disk.
    #[derive(Default)]
    pub struct StateFacts {
        pub name: String,
        pub marks: Vec<String>,
        pub run: u64,
        /// How many bytes the workload had printed.
        pub printed: u64,
        /// For a state of the model, what makes it of the folder on the disk.
        pub edits: Vec<Edit>,
        /// The files and whole folders that need not be read, each with its inode.
        pub untouched: Vec<(String, u64)>,
    }

    /// The result of a step. What the step did not come to do stays empty.
    #[derive(Default)]
    pub struct Findings {
        /// The status of the user's command as a shell gives it, if that ended in time.
        pub status: Option<i32>,
        /// The end of what the user's command printed.
        pub output: String,
        /// Equal for two folders that differ at most in times and inode numbers.
        pub digest: Option<u64>,
        /// Why the filesystem could not be mounted or read.
        pub broken: Option<String>,
        /// Why the kernel could not hold data back, if the timing needed that.
        pub cannot_hold: Option<String>,
        /// Something still uses the disk, so the kernel may remember what it held.
        pub is_disk_busy: bool,
        /// Why the model could not follow the workload, or its state could not be built.
        pub unmodelled: Option<String>,
        pub has_run_out_of_space: bool,
        /// If there is any, the output is the server's.
        pub server: Option<ServerTrouble>,
    }

    /// One name in the folder, with all that a check could learn of it apart from its times.
    #[derive(Default)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    pub struct Entry {
        pub path: String,
        pub kind: EntryKind,
        pub inode: u64,
        pub size: u64,
        /// How many bytes lie in pages that hold only zeros.
        pub zeros: u64,
        /// How many zeros it ends in. A saved recording may lack this.
        pub zeros_at_end: Option<u64>,
        /// A hash of the data, or of a link's target.
        pub contents: u64,
        /// A hash of the mode, the owner, the number of links and the extended attributes.
        pub attributes: u64,
        /// No run so far has touched it. In a crash state it was not read, and has only its path.
        #[cfg_attr(not(in_guest), serde(skip))]
        pub is_untouched: bool,
    }
}
