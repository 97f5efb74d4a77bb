//! QEMU's machine protocol, QMP, on a socket that is QEMU's standard output.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::vm::Result;
use crate::vm::guest::Guest;

pub struct Monitor {
    socket: BufReader<UnixStream>,
    has_greeted: bool,
}

impl Monitor {
    pub fn add_to(qemu: &mut Command) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(Duration::from_millis(25)))?;
        qemu.stdout(OwnedFd::from(theirs));
        qemu.args(["-chardev", "socket,id=monitor,fd=1"]);
        qemu.args(["-mon", "monitor,mode=control"]);
        Ok(Self {
            socket: BufReader::new(ours),
            has_greeted: false,
        })
    }

    /// Returns the command's result. The wait ends as any other for `guest` does.
    pub fn execute(&mut self, guest: &mut Guest, command: &str, arguments: Value) -> Result<Value> {
        if !self.has_greeted {
            self.has_greeted = true;
            self.execute(guest, "qmp_capabilities", json!({}))?;
        }
        let request = json!({ "execute": command, "arguments": arguments }).to_string();
        // If QEMU has gone, reading says so.
        let _ = self.socket.get_ref().write_all(request.as_bytes());
        loop {
            let mut reply = self.next_message(guest)?;
            if let Some(result) = reply.get_mut("return") {
                return Ok(result.take());
            }
            if let Some(cause) = reply["error"]["desc"].as_str() {
                return Err(guest.failure(&format!("QEMU refused {command}: {cause}")));
            }
        }
    }

    fn next_message(&mut self, guest: &mut Guest) -> Result<Value> {
        let mut line = Vec::new();
        loop {
            match self.socket.read_until(b'\n', &mut line) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => guest.check()?,
                Ok(1..) => return Ok(serde_json::from_slice(&line).unwrap_or_default()),
                _ => return Err(guest.failure("QEMU has stopped")),
            }
        }
    }
}
