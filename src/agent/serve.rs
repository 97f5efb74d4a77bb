//! Handles the host's messages.
//!
//! The thread that reads the port never waits for anything else, so an answer or a signal always
//! gets through. A second thread carries out the requests, one at a time.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, TcpStream};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use crate::command::{Runner, failure};
use crate::port::Sender;
use crate::protocol::tunnel::{Packet, Tunnels};
use crate::protocol::{DISK_ROOT, Reply, Request, ToGuest, ToHost};
use crate::questions::Questions;
use crate::{Context, crash_test, disk, disk_root, modules, mounts, port, sys, users};

pub fn serve() -> io::Result<ExitCode> {
    let (host, mut messages) = port::open().context("cannot open the port")?;
    let questions = Questions::listen(host.clone())?;
    let (runner, input) = Runner::new(host.clone());
    let sender = host.clone();
    let tunnels =
        Tunnels::new(move |number, packet| sender.send(&ToHost::Tunnel { number, packet }));

    let (requests, pending) = mpsc::channel();
    let asker = Arc::clone(&questions);
    thread::spawn(move || {
        host.send(&ToHost::Hello);
        for request in pending {
            let reply = carry_out(request, &host, &asker).unwrap_or_else(failure);
            host.send(&ToHost::Reply { reply });
        }
    });

    loop {
        match messages.next()? {
            ToGuest::Request { request } => requests.send(request).map_err(io::Error::other)?,
            ToGuest::Start { number, command } => runner.start(number, command),
            ToGuest::Input { bytes } => input.send(bytes).map_err(io::Error::other)?,
            ToGuest::ResizeTerminal { rows, columns } => runner.resize_terminal(rows, columns),
            ToGuest::Signal { number, signal } => runner.signal(number, signal),
            ToGuest::Tunnel {
                number,
                packet: Packet::Open { port },
            } => tunnels.carry(number, move || connect_to_loopback(port as u16)),
            ToGuest::Tunnel { number, packet } => tunnels.deliver(number, packet),
            ToGuest::Answer { number, answer } => questions.deliver(number, answer),
        }
    }
}

fn connect_to_loopback(port: u16) -> io::Result<TcpStream> {
    TcpStream::connect((Ipv4Addr::LOCALHOST, port))
        .or_else(|_| TcpStream::connect((Ipv6Addr::LOCALHOST, port)))
}

fn carry_out(request: Request, host: &Sender, questions: &Questions) -> io::Result<Reply> {
    match request {
        Request::Wake {
            unix_nanoseconds,
            seed,
        } => {
            sys::set_clock(Duration::from_nanos(unix_nanoseconds))?;
            sys::seed_random_numbers(&seed)?;
        }
        Request::FindDevices { count } => find_devices(count as usize)?,
        Request::LoadModules { names } => modules::load_from_initramfs(&names)?,
        Request::LoadModule { name, contents } => modules::load_module(&name, &contents, "")?,
        Request::FindSections { module } => return modules::find_sections(&module),
        Request::EnterHostRoot { point } => mounts::enter_host_root(&point)?,
        Request::EnterDiskRoot { with_copies } => disk_root::enter(with_copies)?,
        Request::Give { point, account } => users::give(&point, &Some(account))?,
        Request::WriteFile { path, mode, bytes } => replace(&path, || {
            fs::write(&path, &bytes)?;
            fs::set_permissions(&path, Permissions::from_mode(mode as u32))
        })?,
        Request::Link { path, target } => replace(&path, || symlink(&target, &path))?,
        Request::ExamineDisk => return disk::examine(),
        Request::WriteDisk { discards, pieces } => disk::write(&discards, &pieces)?,
        Request::Mount {
            source,
            point,
            kind,
            options,
        } => mounts::mount(&source, &point, &kind, &options)?,
        Request::Unmount { point } => mounts::unmount_below(&point)?,
        Request::ShutDown { point } => return shut_down(&point),
        Request::CrashTest { setting, step } => {
            let findings = crash_test::carry_out(*step, &setting, host, questions)?;
            return Ok(Reply::Found { findings });
        }
    }
    Ok(Reply::Done)
}

fn find_devices(count: usize) -> io::Result<()> {
    let deadline = Instant::now() + Duration::from_secs(20);
    while Instant::now() < deadline {
        // This also waits for the drivers of any devices that the kernel has found by itself.
        fs::write("/sys/bus/pci/rescan", "1")?;
        let found = fs::read_dir("/sys/bus/virtio/devices")?.flatten();
        if found
            .filter(|device| device.path().join("driver").exists())
            .count()
            > count
        {
            return Ok(());
        }
    }
    Err(io::Error::other("the kernel did not find every device"))
}

fn replace(path: &Path, make: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let step = format!("cannot make {}", path.display());
    fs::create_dir_all(path.parent().unwrap_or(path)).context(&step)?;
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => make(),
    }
    .context(&step)
}

/// The host hears of success only once the disks are unmounted.
fn shut_down(mut point: &Path) -> io::Result<Reply> {
    sys::kill_all_others();
    if point == Path::new("/") {
        disk_root::leave().context("cannot leave the disk's root")?;
        point = Path::new(DISK_ROOT);
    }
    // Unmounting tells of no write that fails.
    let written = fs::File::open(point).map(|folder| sys::sync_filesystem(&folder));
    mounts::unmount_all(point)?;
    sys::sync_all();
    // Unloading makes the kernel complain of any object that the module leaked.
    let _ = sys::unload_module("tinyfs");
    Ok(match written {
        Ok(Err(error)) => Reply::LostWrites {
            cause: error.to_string(),
        },
        _ => Reply::Done,
    })
}
