//! Runs a command of the user's: keeps the end of its output, limits its time, and kills all that
//! it leaves running.

use std::io::{self, PipeReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::command::{lock, pipe_for_all, shell_status};
use crate::protocol::steps::{Findings, MAX_PRINTED, OUTPUT_TAIL, Setting};
use crate::{Context, sys, users};

/// Runs a command to its end.
pub fn run(mut command: Command, setting: &Setting) -> io::Result<Findings> {
    command.stdin(Stdio::null());
    let (mut child, supervisor) = Supervisor::start(command, setting, None)?;
    supervisor.finish(child.wait()?)
}

pub struct Supervisor {
    clock: Arc<Mutex<Clock>>,
    /// Dropping it ends `watchdog`.
    is_running: mpsc::Sender<()>,
    /// Returns whether the time ran out.
    watchdog: JoinHandle<bool>,
    output: Arc<Mutex<Tail>>,
    readers: Vec<JoinHandle<()>>,
}

/// The time that a command has left.
struct Clock {
    left: Duration,
    running_since: Option<Instant>,
}

impl Clock {
    fn left(&self) -> Duration {
        let used = self.running_since.map(|since| since.elapsed());
        self.left.saturating_sub(used.unwrap_or_default())
    }
}

impl Supervisor {
    /// With `printed`, the standard output is a pipe of its own, and its beginning is sent there too.
    pub fn start(
        mut command: Command,
        setting: &Setting,
        printed: Option<mpsc::Sender<Vec<u8>>>,
    ) -> io::Result<(Child, Self)> {
        sys::adopt_orphans()?;
        let output = Arc::new(Mutex::new(Tail::default()));
        let (reader, writer) = pipe_for_all()?;
        let mut pipes = vec![(reader, None)];
        command.stdout(writer.try_clone()?).stderr(writer);
        if printed.is_some() {
            let (reader, writer) = pipe_for_all()?;
            command.stdout(writer);
            pipes.push((reader, printed));
        }
        users::run_as(&mut command, &setting.account)?;
        command.envs(setting.variables.clone());
        // In a group of its own, a script can end with `kill 0`.
        command.current_dir(&setting.folder).process_group(0);
        let child = command.spawn().context("cannot start the command")?;

        let clock = Arc::new(Mutex::new(Clock {
            left: Duration::from_millis(setting.timeout_milliseconds),
            running_since: Some(Instant::now()),
        }));
        let (is_running, end) = mpsc::channel();
        let watched = Arc::clone(&clock);
        let start_reading = |(pipe, copies)| {
            let output = Arc::clone(&output);
            thread::spawn(move || read_all(pipe, &output, copies))
        };
        let supervisor = Self {
            clock,
            is_running,
            watchdog: thread::spawn(move || kill_when_late(&watched, &end)),
            readers: pipes.into_iter().map(start_reading).collect(),
            output,
        };
        Ok((child, supervisor))
    }

    /// Does `work` of our own, which does not count against the command's time.
    pub fn off_the_clock<T>(&self, work: impl FnOnce() -> T) -> T {
        let mut clock = lock(&self.clock);
        (clock.left, clock.running_since) = (clock.left(), None);
        drop(clock);
        let result = work();
        lock(&self.clock).running_since = Some(Instant::now());
        result
    }

    /// `status` is that of the command's first process.
    pub fn finish(self, status: ExitStatus) -> io::Result<Findings> {
        drop(self.is_running);
        let is_in_time = matches!(self.watchdog.join(), Ok(false));
        sys::kill_all_others();
        while sys::wait_for_any()?.is_some() {}
        for reader in self.readers {
            let _ = reader.join();
        }
        Ok(Findings {
            status: is_in_time.then(|| shell_status(status).into()),
            output: lock(&self.output).text(),
            ..Findings::default()
        })
    }
}

fn kill_when_late(clock: &Mutex<Clock>, end: &mpsc::Receiver<()>) -> bool {
    loop {
        let left = lock(clock).left();
        if left.is_zero() {
            sys::kill_all_others();
            return true;
        }
        if end.recv_timeout(left.max(Duration::from_millis(10))) != Err(RecvTimeoutError::Timeout) {
            return false;
        }
    }
}

fn read_all(mut pipe: PipeReader, output: &Mutex<Tail>, mut copies: Option<mpsc::Sender<Vec<u8>>>) {
    let (mut buffer, mut room) = ([0; 4 * OUTPUT_TAIL], MAX_PRINTED);
    while let Ok(len @ 1..) = pipe.read(&mut buffer) {
        lock(output).add(&buffer[..len]);
        if let Some(copies) = &copies {
            let _ = copies.send(buffer[..len.min(room)].to_vec());
        }
        room = room.saturating_sub(len);
        copies.take_if(|_| room == 0);
    }
}

/// The end of some output.
#[derive(Default)]
pub struct Tail {
    kept: Vec<u8>,
    is_cut: bool,
}

impl Tail {
    pub fn add(&mut self, bytes: &[u8]) {
        self.kept.extend_from_slice(bytes);
        let excess = self.kept.len().saturating_sub(OUTPUT_TAIL);
        self.kept.drain(..excess);
        self.is_cut |= excess > 0;
    }

    pub fn text(&self) -> String {
        let ellipsis = if self.is_cut { "..." } else { "" };
        format!("{ellipsis}{}", String::from_utf8_lossy(&self.kept))
    }
}
