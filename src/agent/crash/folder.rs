//! Mounts the disk, and runs the user's set-up or check in it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::json::{Object, tell};
use super::{sys, top, tree};
use crate::protocol::FIRST_DISK;
use crate::{Context, mounts};

/// Holds the marks and the check's temporary folder, and is emptied for each check.
const SCRATCH: &str = "/run/radixblk/check";

/// The kernel's timers must not choose a schedule by luck. Each setting is one that a kernel may
/// lack. The last spares each unmount several ticks of waiting.
const SETTINGS: [(&str, &str); 3] = [
    ("/proc/sys/vm/dirty_writeback_centisecs", "0"),
    ("/proc/sys/fs/xfs/xfssyncd_centisecs", "720000"),
    ("/sys/kernel/rcu_expedited", "1"),
];

/// The set-up and the workload get process numbers above this one, and checks below it. A lock file
/// that a crash left would otherwise, by luck, name a process of the check and seem to be held.
const PID_DIVIDE: &str = "16384";
const MOST_PIDS: &str = "4194304";
const PID_MAX: &str = "/proc/sys/kernel/pid_max";
/// A kernel without `CONFIG_CHECKPOINT_RESTORE` lacks this.
const LAST_PID: &str = "/proc/sys/kernel/ns_last_pid";

pub struct Filesystem<'a> {
    pub kind: &'a str,
    pub options: &'a str,
}

/// What the host sends on standard input with a state.
struct Input {
    /// The digests of the trees that need no check, since it has judged them with these marks.
    known: Vec<u64>,
    marks: String,
}

impl Filesystem<'_> {
    /// Runs the set-up, if there is one, and tells the tree that it leaves.
    pub fn set_up(&self, command: Option<&OsString>) -> io::Result<()> {
        self.mount()?;
        let _ = fs::write(PID_MAX, MOST_PIDS);
        let _ = fs::write(LAST_PID, PID_DIVIDE);
        // Many programs want to begin in an empty folder.
        let _ = fs::remove_dir(top().join("lost+found"));
        if let Some(command) = command {
            run_shell(&mut shell(command)?)?;
        }
        tell("tree", tree::list(top())?.json)?;
        unmount()
    }

    pub fn mount_for_workload(&self) -> io::Result<()> {
        self.mount()?;
        crate::sys::sync_filesystem(&File::open(top())?)
    }

    /// Recovers the state that the disk is in and tells its digest. If the tree is a new one, it is
    /// told too, and checked.
    pub fn visit(&self, check: Option<&OsString>) -> io::Result<()> {
        let input = Input::read()?;
        if let Err(error) = self.mount() {
            return tell_broken(&error);
        }
        match tree::list(top()) {
            Err(error) => tell_broken(&error)?,
            Ok(tree) if input.known.contains(&tree.digest) => tell("known", tree.digest)?,
            Ok(tree) => {
                tell("tree", tree.json)?;
                if let Some(check) = check {
                    run_check(check, &input)?;
                }
            }
        }
        unmount()
    }

    pub fn check_empty(&self, check: &OsString) -> io::Result<()> {
        let input = Input::read()?;
        mounts::mount("tmpfs", top(), "tmpfs", "")?;
        run_check(check, &input)?;
        unmount()
    }

    /// Recovers the state and leaves it mounted, for a shell.
    pub fn open(&self) -> io::Result<()> {
        Input::read()?.write_marks()?;
        self.mount()
    }

    fn mount(&self) -> io::Result<()> {
        // No commit by a timer, and no work in the background that grows with the disk's size.
        // The user's options come later, and so prevail.
        let quiet = match self.kind {
            "ext4" => "commit=3600,noinit_itable,no_prefetch_block_bitmaps",
            "btrfs" => "commit=300",
            _ => "",
        };
        let mount = |options: &str| mounts::mount(FIRST_DISK, top(), self.kind, options);
        match mount(&format!("{quiet},{}", self.options)) {
            Err(error) if error.to_string().contains("prefetch_block") => mount(self.options),
            other => other,
        }?;
        for (path, value) in SETTINGS {
            let _ = fs::write(path, value);
        }
        Ok(())
    }
}

impl Input {
    fn read() -> io::Result<Self> {
        let text = io::read_to_string(io::stdin())?;
        let (known, marks) = text.split_once('\n').unwrap_or_default();
        Ok(Self {
            known: known.split(' ').flat_map(str::parse).collect(),
            marks: marks.to_owned(),
        })
    }

    fn write_marks(&self) -> io::Result<()> {
        let _ = fs::remove_dir_all(SCRATCH);
        fs::create_dir_all(format!("{SCRATCH}/tmp"))?;
        fs::write(format!("{SCRATCH}/marks"), &self.marks)
    }
}

fn unmount() -> io::Result<()> {
    crate::sys::unmount(top()).context("cannot unmount the disk")
}

fn tell_broken(error: &io::Error) -> io::Result<()> {
    let cause = Object::default().text("cause", &error.to_string());
    tell("broken", cause.finish())
}

fn shell(script: &OsString) -> io::Result<Command> {
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(script).current_dir(top());
    // In a group of its own, a script can end with `kill 0`.
    command.stdin(Stdio::null()).process_group(0);
    command.stdout(io::stderr().as_fd().try_clone_to_owned()?);
    Ok(command)
}

fn run_check(check: &OsString, input: &Input) -> io::Result<()> {
    input.write_marks()?;
    let _ = fs::write(PID_MAX, PID_DIVIDE);
    let mut command = shell(check)?;
    command.env("RADIXBLK_MARKS", format!("{SCRATCH}/marks"));
    run_shell(command.env("TMPDIR", format!("{SCRATCH}/tmp")))
}

/// Tells the command's status, or that it took too long, and kills what it left running.
fn run_shell(command: &mut Command) -> io::Result<()> {
    sys::adopt_orphans()?;
    let mut child = command.spawn().context("cannot run /bin/sh")?;
    let limit = std::env::var("RADIXBLK_TIMEOUT_MS")
        .ok()
        .and_then(|text| text.parse().ok());
    let (limit, pid) = (Duration::from_millis(limit.unwrap_or(u64::MAX)), child.id());
    let (has_ended, end) = mpsc::channel::<()>();
    let watch = thread::spawn(move || {
        let is_late = end.recv_timeout(limit) == Err(RecvTimeoutError::Timeout);
        if is_late {
            crate::sys::kill_group(pid);
        }
        is_late
    });
    let status = child.wait()?;
    drop(has_ended);
    match watch.join() {
        Ok(false) => tell("status", status.into_raw())?,
        _ => tell("too-slow", true)?,
    }
    let children = format!("/proc/self/task/{}/children", process::id());
    loop {
        let left = fs::read_to_string(&children).unwrap_or_default();
        if left.is_empty() {
            return Ok(());
        }
        for pid in left.split(' ').flat_map(str::parse) {
            sys::kill_process(pid);
        }
        sys::wait_for_any()?;
    }
}
