//! QEMU's process, which never outlives its owner, nor this process if that is killed outright.

use std::io;
use std::process::{Child, Command};
use std::sync::mpsc;
use std::thread;

use rustix::process::Signal;

use crate::util::spawn_tied;

pub struct Process {
    child: Child,
    /// The kernel ties a child to the thread that started it. That thread ends when this is dropped.
    _keeps_parent: mpsc::Sender<()>,
}

impl Process {
    pub fn spawn(mut command: Command) -> io::Result<Self> {
        let (keeps_parent, dropped) = mpsc::channel();
        let (sender, spawned) = mpsc::channel();
        thread::Builder::new()
            .name("qemu-parent".into())
            .spawn(move || {
                let child = spawn_tied(&mut command, Signal::KILL);
                // The command holds copies of the child's sockets, whose closing must be seen.
                drop(command);
                let _ = sender.send(child);
                let _ = dropped.recv();
            })?;
        Ok(Self {
            child: spawned.recv().map_err(io::Error::other)??,
            _keeps_parent: keeps_parent,
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
