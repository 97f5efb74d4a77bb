//! A child process that removes socket files for the server, which may not touch any path.
//!
//! Letting the server remove its own sockets would let it remove every file beside them. The
//! janitor does not trust it: whatever path it is sent, it removes only a socket that nobody holds.
//! Each path ends with a NUL and is answered with one byte. The janitor ends when the server does.

use std::ffi::OsStr;
use std::io::{self, BufRead, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};

use super::Result;
use super::signals::STOP_SIGNALS;
use crate::control::socket;

/// The server's end.
pub struct Janitor {
    channel: Mutex<UnixStream>,
    process: Mutex<Child>,
}

impl Janitor {
    pub fn start() -> io::Result<Self> {
        let (channel, other_end) = UnixStream::pair()?;
        let process = Command::new(std::env::current_exe()?)
            .arg("janitor")
            .stdin(OwnedFd::from(other_end.try_clone()?))
            .stdout(OwnedFd::from(other_end))
            .stderr(Stdio::null())
            .current_dir("/")
            // Out of reach of a Ctrl-C that comes before it has set its handlers.
            .process_group(0)
            .spawn()?;
        Ok(Self {
            channel: Mutex::new(channel),
            process: Mutex::new(process),
        })
    }

    /// Has the socket at the absolute `path` removed if it is dead, and waits for that.
    pub fn remove(&self, path: &Path) {
        let mut channel = self.channel.lock().unwrap_or_else(PoisonError::into_inner);
        let sent = channel.write_all(&[path.as_os_str().as_bytes(), b"\0"].concat());
        if let Err(error) = sent.and_then(|()| channel.read_exact(&mut [0])) {
            tracing::warn!("{path:?} stays, because the janitor process is gone: {error}");
        }
    }

    /// Ends the janitor and waits for it, so that the server leaves no process behind.
    pub fn dismiss(&self) {
        if let (Ok(channel), Ok(mut process)) = (self.channel.lock(), self.process.lock()) {
            let _ = channel.shutdown(Shutdown::Both);
            let _ = process.wait();
        }
    }
}

/// The janitor's end.
pub fn work() -> Result {
    // A service manager signals every process at once, and that is when the work begins.
    for signal in STOP_SIGNALS {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    let mut input = io::stdin().lock();
    loop {
        let mut path = Vec::new();
        let limit = libc::PATH_MAX as u64;
        input.by_ref().take(limit).read_until(0, &mut path)?;
        if path.pop() != Some(0) {
            return Ok(());
        }
        // It fails if another server has taken the path meanwhile, and that is no fault.
        let _ = socket::remove_dead(Path::new(OsStr::from_bytes(&path)));
        io::stdout().write_all(b"\n")?;
    }
}
