//! The subcommands that send one request to a served disk and say little.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Args;

use super::error::{Context, Error, Result};
use super::{print_line, seed_or_random};
use crate::client::{self, Connection};
use crate::control::protocol::{Keep, Reply, Request};
use crate::control::socket::{self, Access};
use crate::image;
use crate::server::registry::Sockets;

/// The first argument of every subcommand that acts on a served disk.
#[derive(Args)]
pub struct DiskSocket {
    /// The disk's vhost-user socket
    #[arg(value_name = "SOCKET")]
    pub path: PathBuf,
}

impl DiskSocket {
    pub fn connect(&self) -> Result<Connection> {
        Ok(Connection::connect(&self.path)?)
    }

    pub fn call(&self, request: &Request) -> Result<Reply> {
        Ok(self.connect()?.call(request, &[])?)
    }

    /// Sends a request whose reply only says that it is done.
    pub fn order(&self, request: &Request) -> Result {
        self.call(request).map(drop)
    }
}

pub fn unexpected<T>(reply: Reply) -> Result<T> {
    Err(client::Error::unexpected(&reply).into())
}

/// Keep the disk's present contents under a name
///
/// The snapshot is one instant across all queues. It takes memory only as the disk changes.
#[derive(Args)]
pub struct Snapshot {
    #[command(flatten)]
    disk: DiskSocket,
    /// A name that the disk has no snapshot of yet
    name: String,
}

impl Snapshot {
    pub fn run(self) -> Result {
        self.disk.order(&Request::Snapshot { name: self.name })
    }
}

/// Return the disk to a snapshot
///
/// The snapshot stays, and can be returned to again. The guest must be paused or absent.
#[derive(Args)]
pub struct Rollback {
    #[command(flatten)]
    disk: DiskSocket,
    /// The snapshot
    name: String,
    /// Do it under a running guest, whose caches then no longer match the disk
    #[arg(long)]
    force: bool,
}

impl Rollback {
    pub fn run(self) -> Result {
        let Self { disk, name, force } = self;
        disk.order(&Request::Rollback { name, force })
    }
}

/// Serve a copy of the disk on a new socket
///
/// The fork lives in the same server and shares its pages and its memory cap. It takes memory only
/// as one of the two disks changes.
#[derive(Args)]
pub struct Fork {
    #[command(flatten)]
    disk: DiskSocket,
    /// Where to make the fork's vhost-user socket
    new_socket: PathBuf,
    /// Copy this snapshot instead of the present contents
    #[arg(long, value_name = "NAME")]
    from: Option<String>,
}

impl Fork {
    pub fn run(self) -> Result {
        let mut client = self.disk.connect()?;
        let access = Access::of(&self.disk.path).unwrap_or_default();
        let sockets =
            Sockets::listen(&self.new_socket, access).context(self.new_socket.display())?;
        let files = sockets.files();
        let result = hand_over(&mut client, sockets, self.from);
        if result.is_err() {
            for file in files {
                let _ = socket::remove_dead(&file);
            }
        }
        result
    }
}

fn hand_over(client: &mut Connection, sockets: Sockets, from: Option<String>) -> Result {
    let socket = as_text(&sockets.path)?;
    let listeners = [&sockets.vhost].into_iter().chain(&sockets.control);
    let descriptors: Vec<_> = listeners.map(AsFd::as_fd).collect();
    client.call(&Request::Fork { socket, from }, &descriptors)?;
    Ok(())
}

fn as_text(path: &Path) -> Result<String> {
    let text = path.to_str().map(str::to_owned);
    text.ok_or_else(|| Error::Usage(format!("{path:?}: the path of a fork must be UTF-8")))
}

/// Remove a snapshot, or a forked disk
///
/// Memory that nothing shares any more is freed in the background.
#[derive(Args)]
pub struct Remove {
    #[command(flatten)]
    disk: DiskSocket,
    /// The snapshot to remove; without it, the fork at SOCKET goes with all its snapshots
    name: Option<String>,
    /// Remove this other fork of the same server, for when its socket file has been deleted
    #[arg(long, value_name = "FORK_SOCKET", conflicts_with = "name")]
    fork: Option<PathBuf>,
    /// Remove a fork under a running guest
    #[arg(long)]
    force: bool,
}

impl Remove {
    pub fn run(self) -> Result {
        if let Some(name) = self.name {
            return self.disk.order(&Request::RemoveSnapshot { name });
        }
        // The directory may be gone too, and then the path is taken as it is written.
        let name = |path: PathBuf| {
            as_text(&socket::absolute(&path).or_else(|_| std::path::absolute(&path))?)
        };
        self.disk.order(&Request::RemoveFork {
            socket: self.fork.map(name).transpose()?,
            force: self.force,
        })
    }
}

/// Write one instant of the disk to a sparse raw image
///
/// The guest may keep running. The file appears whole or not at all.
#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    disk: DiskSocket,
    /// The image to write, or - for standard output
    file: PathBuf,
    /// Export this snapshot instead of the present contents
    #[arg(long, value_name = "NAME")]
    from: Option<String>,
}

impl Export {
    pub fn run(self) -> Result {
        let mut client = self.disk.connect()?;
        let destination = image::Destination::create(&self.file).context(self.file.display())?;
        let request = Request::Export { from: self.from };
        let mut reply = client.call(&request, &[destination.file().as_fd()])?;
        let mut bar = None;
        while let Reply::Progress { offset, size } = reply {
            bar.get_or_insert_with(|| image::byte_bar("exporting", size))
                .set_position(offset);
            reply = client.next_reply()?;
        }
        destination.commit().context(self.file.display())
    }
}

/// Cut the disk's power
///
/// On a disk served with --volatile-cache, this decides the fate of the writes that the guest has
/// not flushed. Afterwards every request fails, until `power-on` or the next connection.
#[derive(Args)]
pub struct PowerCut {
    #[command(flatten)]
    disk: DiskSocket,
    /// Which unflushed writes survive [default: none, or random with --seed]
    #[arg(long, value_name = "WHICH")]
    keep: Option<Keep>,
    /// Repeat the choices of an earlier --keep random [default: a new seed, which is printed]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl PowerCut {
    pub fn run(self) -> Result {
        let implied = self.seed.map_or(Keep::None, |_| Keep::Random);
        let (keep, seed) = (self.keep.unwrap_or(implied), seed_or_random(self.seed));
        let (kept, lost, torn) = match self.disk.call(&Request::PowerCut { keep, seed })? {
            Reply::PowerCut { kept, lost, torn } => (kept, lost, torn),
            other => return unexpected(other),
        };
        let repeat = match keep {
            Keep::Random => format!(" (--seed {seed})"),
            _ => String::new(),
        };
        print_line(format_args!(
            "unflushed writes: {kept} kept, {lost} lost, {torn} torn{repeat}"
        ))
    }
}

/// Let the disk serve requests again after a power cut
#[derive(Args)]
pub struct PowerOn {
    #[command(flatten)]
    disk: DiskSocket,
}

impl PowerOn {
    pub fn run(self) -> Result {
        self.disk.order(&Request::PowerOn {})
    }
}

/// Add a mark to the log of a disk that is served with --record
#[derive(Args)]
pub struct Mark {
    #[command(flatten)]
    disk: DiskSocket,
    /// What the guest has achieved at this point, for the check of `crash-test`
    #[arg(allow_hyphen_values = true)]
    text: String,
}

impl Mark {
    pub fn run(self) -> Result {
        self.disk.order(&Request::Mark { text: self.text })
    }
}
