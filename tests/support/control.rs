//! The control socket spoken directly, for tests that need commands faster than a process starts.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::PATIENCE;

/// Each command returns the time that it took inside the server. A refusal panics; an error means
/// that the server has gone.
pub struct Control(BufReader<UnixStream>);

impl Control {
    /// Connects to the control socket of the disk at `socket`.
    pub fn connect(socket: &Path) -> Self {
        let stream = UnixStream::connect(control_path(socket)).expect("no control socket");
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn snapshot(&mut self, name: &str) -> io::Result<Duration> {
        self.command(json!({"command": "snapshot", "name": name}), &[])
    }

    pub fn remove(&mut self, name: &str) -> io::Result<Duration> {
        self.command(json!({"command": "remove-snapshot", "name": name}), &[])
    }

    pub fn force_rollback(&mut self, name: &str) -> io::Result<Duration> {
        self.command(
            json!({"command": "rollback", "name": name, "force": true}),
            &[],
        )
    }

    pub fn fork(&mut self, socket: &Path, from: Option<&str>) -> io::Result<Duration> {
        let listeners =
            [socket, &control_path(socket)].map(|path| UnixListener::bind(path).unwrap());
        let request = json!({"command": "fork", "socket": socket, "from": from});
        self.command(request, &listeners.each_ref().map(AsRawFd::as_raw_fd))
    }

    pub fn remove_fork(&mut self, socket: &Path) -> io::Result<Duration> {
        self.command(
            json!({"command": "remove-fork", "socket": socket, "force": true}),
            &[],
        )
    }

    fn command(&mut self, mut request: Value, descriptors: &[RawFd]) -> io::Result<Duration> {
        request["version"] = 1.into();
        self.0
            .get_ref()
            .send_with_fds(&[format!("{request}\n").as_bytes()], descriptors)?;
        let mut line = String::new();
        let read = self.0.read_line(&mut line);
        assert!(
            !read
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::WouldBlock),
            "no reply to {request}"
        );
        if read? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let reply: Value = serde_json::from_str(&line).unwrap();
        assert_eq!(reply["reply"], "done", "{request} got {reply}");
        Ok(Duration::from_nanos(reply["elapsed_ns"].as_u64().unwrap()))
    }
}

pub fn control_path(socket: &Path) -> PathBuf {
    socket.with_added_extension("ctl")
}
