//! The radixblk program as a user runs it: a server in a folder of its own, and its commands.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::ops::{Deref, DerefMut};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::control::control_path;
use super::{Client, Process, wait_until};

/// The radixblk program, ready for arguments. [`Outcome::of`] runs it to its end.
pub fn radixblk() -> Command {
    Command::new(env!("CARGO_BIN_EXE_radixblk"))
}

/// How a command ended and what it printed.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        // Files, not pipes: nobody has to drain them while the command runs.
        let [stdout, stderr] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        command
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap());
        let code = Process::spawn(command).wait().code();
        Self {
            code,
            stdout: read_text(stdout.path()),
            stderr: read_text(stderr.path()),
        }
    }

    /// Asserts exit status 0 and returns the standard output.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    /// Asserts the exit status, and that standard error holds `words`.
    #[track_caller]
    pub fn failure(self, code: i32, words: &str) {
        assert_eq!(self.code, Some(code), "{self:?}");
        assert!(self.stderr.contains(words), "no {words:?} in {self:?}");
    }
}

/// A serving radixblk. It is also a [`Process`]: `server.kill()`, `server.resident()` and so on.
///
/// Dropping it kills the process, removes its folder and, if the test is failing, prints its log.
pub struct Server {
    process: Process,
    arguments: Vec<OsString>,
    socket: PathBuf,
    folder: TempDir,
}

impl Server {
    /// Runs `radixblk --socket-path FOLDER/disk ARGUMENTS` in a new folder, which is also its
    /// working directory, and returns once it answers.
    pub fn start<S: AsRef<OsStr>>(arguments: &[S]) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), arguments)
    }

    /// Like [`Server::start`], with the folder on tmpfs, so that `--state NAME` works.
    pub fn start_on_tmpfs<S: AsRef<OsStr>>(arguments: &[S]) -> Self {
        Self::start_in(tempfile::tempdir_in("/dev/shm").unwrap(), arguments)
    }

    /// Like [`Server::start`], in a folder that the caller has prepared.
    pub fn start_in<S: AsRef<OsStr>>(folder: TempDir, arguments: &[S]) -> Self {
        let socket = folder.path().join("disk");
        let mut all = vec!["--socket-path".into(), socket.clone().into_os_string()];
        all.extend(
            arguments
                .iter()
                .map(|argument| argument.as_ref().to_owned()),
        );
        let process = launch(folder.path(), &all);
        let mut server = Self {
            process,
            arguments: all,
            socket,
            folder,
        };
        server.wait_until_ready();
        server
    }

    /// Kills the process if it still runs, and starts another with the same arguments.
    pub fn restart(&mut self) {
        self.process.kill();
        let starts = |server: &Self| server.log().matches("-chardev socket").count();
        let earlier = starts(self);
        self.process = launch(self.folder.path(), &self.arguments);
        self.wait_until_ready();
        // The control socket listens first, while the disk's may still be the dead server's.
        wait_until("the server announces its disk", || starts(self) > earlier);
    }

    pub fn socket(&self) -> &Path {
        &self.socket
    }

    pub fn control_socket(&self) -> PathBuf {
        control_path(&self.socket)
    }

    /// A path in the server's folder, for a fork's socket, an export or a log.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// All that the server has printed so far, on either stream.
    pub fn log(&self) -> String {
        read_text(&self.path("server.log"))
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_until(&format!("the log says {words:?}"), || {
            self.log().contains(words)
        });
    }

    /// Attaches with one queue and the usual features.
    pub fn connect(&self) -> Client {
        Client::connect(&self.socket)
    }

    /// `radixblk VERB SOCKET ARGUMENTS`, in the server's folder, not yet started.
    pub fn command(&self, verb: &str, arguments: &[&str]) -> Command {
        let mut command = radixblk();
        command.current_dir(self.folder.path());
        command.arg(verb).arg(&self.socket).args(arguments);
        command
    }

    /// Runs `radixblk VERB SOCKET ARGUMENTS` to its end, in the server's folder.
    pub fn run(&self, verb: &str, arguments: &[&str]) -> Outcome {
        Outcome::of(&mut self.command(verb, arguments))
    }

    /// What `radixblk stat --json` says.
    pub fn stat(&self) -> serde_json::Value {
        serde_json::from_str(&self.run("stat", &["--json"]).success()).unwrap()
    }

    /// Probes the control socket, because a probe of the disk's own would count as a guest.
    fn wait_until_ready(&mut self) {
        wait_until("the server listens", || {
            assert!(self.process.is_alive(), "the server ended at its start");
            self.socket.exists() && UnixStream::connect(self.control_socket()).is_ok()
        });
    }
}

fn launch(folder: &Path, arguments: &[OsString]) -> Process {
    let log = File::options()
        .create(true)
        .append(true)
        .open(folder.join("server.log"))
        .unwrap();
    let mut command = radixblk();
    command
        .args(arguments)
        .current_dir(folder)
        .stdin(Stdio::null());
    Process::spawn(command.stdout(log.try_clone().unwrap()).stderr(log))
}

fn read_text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned()
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the server's log ---\n{}", self.log());
        }
    }
}
