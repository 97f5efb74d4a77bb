//! The contestants: how each is started with an empty disk, and how a run is put to it.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::time::Duration;

use tempfile::TempDir;

use crate::memcpy::{self, FlatArray};
use crate::support::{Control, MIB, Process, Server, wait_until};
use crate::workload::{Achieved, Buffers, FILL, RANDOM, Run};
use crate::{Options, generator};

pub const PLAIN: Recipe = Recipe::Radixblk(&[]);

/// A way to get a disk.
#[derive(Clone)]
pub enum Recipe {
    /// radixblk with these options besides the size.
    Radixblk(&'static [&'static str]),
    /// radixblk with a state file on tmpfs.
    WithState,
    /// radixblk with the memory for twice its size taken at the start.
    Preallocated,
    /// qemu-storage-daemon in this AIO mode.
    Qemu(&'static str),
    Command(String),
    Listening(PathBuf),
    Memcpy,
}

pub enum Disk {
    Radixblk(Server),
    Started {
        socket: PathBuf,
        process: Process,
        _folder: TempDir,
    },
    Listening(PathBuf),
    Memcpy(FlatArray),
}

/// radixblk, the peers that the options ask for, and `memcpy`.
pub fn contestants(options: &Options) -> Vec<(String, Recipe)> {
    let mut all = vec![("radixblk".to_owned(), Recipe::Radixblk(&[]))];
    for (name, command) in &options.start {
        all.push((name.clone(), Recipe::Command(command.clone())));
    }
    for (name, socket) in &options.peer {
        all.push((name.clone(), Recipe::Listening(socket.into())));
    }
    if !options.no_qemu {
        let mode = best_aio_mode(options);
        all.push(("qemu-storage-daemon".to_owned(), Recipe::Qemu(mode)));
    }
    all.push(("memcpy".to_owned(), Recipe::Memcpy));
    all
}

impl Recipe {
    /// An empty disk of `size` bytes, served from the back end's CPU.
    pub fn start(&self, options: &Options, size: u64) -> Disk {
        options
            .on_back_end_cpu(|| self.try_start(size))
            .expect("a back end ended at its start")
    }

    /// Like [`Recipe::start`], with every page written.
    pub fn start_filled(&self, options: &Options, size: u64) -> Disk {
        let disk = self.start(options, size);
        disk.fill(size);
        disk
    }

    fn try_start(&self, size: u64) -> Option<Disk> {
        match self {
            Self::Radixblk(options) => {
                let size = size.to_string();
                Some(Disk::Radixblk(Server::start(
                    &[&["--size", &size], *options].concat(),
                )))
            }
            Self::WithState => {
                let options = ["--size", &size.to_string(), "--state", "state"];
                Some(Disk::Radixblk(Server::start_on_tmpfs(&options)))
            }
            Self::Preallocated => {
                let prealloc = format!("--prealloc={}", 2 * size);
                let options = ["--size", &size.to_string(), &prealloc];
                Some(Disk::Radixblk(Server::start(&options)))
            }
            Self::Qemu(mode) => launch(|folder, socket| qemu_command(folder, socket, size, mode)),
            Self::Command(line) => launch(|_, socket| user_command(line, socket, size)),
            Self::Listening(socket) => Some(Disk::Listening(socket.clone())),
            Self::Memcpy => Some(Disk::Memcpy(FlatArray::new(size))),
        }
    }
}

impl Disk {
    pub fn socket(&self) -> Option<&Path> {
        match self {
            Self::Radixblk(server) => Some(server.socket()),
            Self::Started { socket, .. } | Self::Listening(socket) => Some(socket),
            Self::Memcpy(_) => None,
        }
    }

    pub fn server(&self) -> &Server {
        let Self::Radixblk(server) = self else {
            panic!("this disk is not radixblk's")
        };
        server
    }

    pub fn process(&self) -> &Process {
        match self {
            Self::Started { process, .. } => process,
            _ => self.server(),
        }
    }

    /// Attaches anew for each run, so that a back end that polls for ever rests during the others'.
    pub fn serve(&self, run: Run) -> Achieved {
        match self {
            Self::Memcpy(array) if run.workload.buffers == Buffers::Hot => {
                memcpy::copy(&mut &*array, run)
            }
            Self::Memcpy(array) => memcpy::copy_cold(array, run),
            _ => generator::generate(self.socket().unwrap(), run),
        }
    }

    pub fn fill(&self, span: u64) -> Achieved {
        self.serve(Run::new(FILL, span, None))
    }

    pub fn snapshot(&self, name: &str) {
        let mut control = Control::connect(self.server().socket());
        control.snapshot(name).unwrap();
    }
}

pub fn best_aio_mode(options: &Options) -> &'static str {
    static BEST: OnceLock<&str> = OnceLock::new();
    BEST.get_or_init(|| try_aio_modes(options))
}

/// Tries each mode that this qemu-storage-daemon and this kernel have, for a moment.
fn try_aio_modes(options: &Options) -> &'static str {
    let span = 64 * MIB;
    let trials = ["threads", "native", "io_uring"]
        .into_iter()
        .filter_map(|mode| {
            let disk = options.on_back_end_cpu(|| Recipe::Qemu(mode).try_start(span))?;
            disk.fill(span);
            let trial =
                |workload| disk.serve(Run::new(workload, span, Some(Duration::from_millis(200))));
            Some((
                RANDOM
                    .map(|workload| trial(workload).requests)
                    .iter()
                    .sum::<u64>(),
                mode,
            ))
        });
    let (_, best) = trials
        .max()
        .expect("qemu-storage-daemon does not start; try --no-qemu");
    println!(
        "qemu-storage-daemon serves a tmpfs file from an iothread, and is fastest with aio={best}."
    );
    best
}

fn qemu_command(folder: &Path, socket: &Path, size: u64, mode: &str) -> Command {
    let image = folder.join("image");
    File::create(&image).unwrap().set_len(size).unwrap();
    let (image, socket) = (image.display(), socket.display());
    let direct = if mode == "native" { "on" } else { "off" };
    let mut command = Command::new("qemu-storage-daemon");
    command.args(["--object", "iothread,id=thread", "--blockdev"]);
    command.arg(format!(
        "driver=file,node-name=disk,filename={image},aio={mode},cache.direct={direct}"
    ));
    command.arg("--export").arg(format!(
        "type=vhost-user-blk,id=export,node-name=disk,iothread=thread,writable=on,\
         addr.type=unix,addr.path={socket}"
    ));
    command.stderr(Stdio::null());
    command
}

fn user_command(line: &str, socket: &Path, size: u64) -> Command {
    let words = shlex::split(line).expect("--start has an unclosed quote");
    let mut words = words.iter().map(|word| {
        word.replace("{socket}", socket.to_str().unwrap())
            .replace("{bytes}", &size.to_string())
    });
    let mut command = Command::new(words.next().expect("--start has no command"));
    command.args(words);
    command
}

/// Starts a server with a folder on tmpfs. Returns `None` if it ends before it listens.
pub fn launch(command: impl FnOnce(&Path, &Path) -> Command) -> Option<Disk> {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let socket = folder.path().join("socket");
    let mut process = Process::spawn(command(folder.path(), &socket).stdout(Stdio::null()));
    wait_until("the back end listens", || {
        !process.is_alive() || UnixStream::connect(&socket).is_ok()
    });
    process.is_alive().then(|| Disk::Started {
        socket,
        process,
        _folder: folder,
    })
}
