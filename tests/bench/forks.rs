//! What many attached disks cost, and whether watching one of them slows another.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use virtio_bindings::virtio_blk::{VIRTIO_BLK_S_OK, VIRTIO_BLK_T_IN};

use crate::back_end::{Disk, PLAIN, best_aio_mode, launch};
use crate::report::{Table, Unit};
use crate::support::*;
use crate::workload::{FILLER, LATENCY, Run};
use crate::{Options, generator};

const DISKS: u32 = 64;
/// The time between two requests to one disk.
const PERIOD: Duration = Duration::from_millis(1);
const SIZE: u64 = 64 * MIB;

/// One process, and the sockets of its disks.
struct Many {
    disk: Disk,
    sockets: Vec<PathBuf>,
}

pub fn many_attached(options: &Options) {
    let mut servers = vec![("radixblk", radixblk_forks(options))];
    if !options.no_qemu {
        servers.push(("qemu-storage-daemon", qemu_exports(options)));
    }
    let title = format!("CPU time, {DISKS} disks at 1,000 reads a second each");
    Table::measure(
        &title,
        Unit::MicrosecondsEach,
        options.runs,
        &servers,
        |many| {
            let (mut clients, process) = (connect_all(many), many.disk.process());
            let before = process.cpu_time();
            let requests = read_in_turns(&mut clients, options.time);
            (process.cpu_time() - before).as_secs_f64() * 1e6 / f64::from(requests)
        },
    );
    println!(
        "\nWith all of them attached\n  {:25}{:>9}{:>13}",
        "", "threads", "descriptors"
    );
    for (name, many) in &servers {
        let _clients = connect_all(many);
        let held = many.disk.process().resources();
        println!("  {name:25}{:9}{:13}", held.threads, held.descriptors);
    }
}

fn radixblk_forks(options: &Options) -> Many {
    let disk = PLAIN.start_filled(options, SIZE);
    let mut control = Control::connect(disk.server().socket());
    let path = |number| disk.server().path(&format!("fork{number}"));
    let sockets: Vec<PathBuf> = (0..DISKS).map(path).collect();
    for socket in &sockets {
        control.fork(socket, None).unwrap();
    }
    Many { disk, sockets }
}

/// One daemon with one iothread, whose exports all read one file on tmpfs.
fn qemu_exports(options: &Options) -> Many {
    let (mode, mut sockets) = (best_aio_mode(options), Vec::new());
    let command = |folder: &std::path::Path, last: &std::path::Path| {
        let image = folder.join("image");
        std::fs::write(&image, vec![FILLER; SIZE as usize]).unwrap();
        sockets.extend((1..DISKS).map(|number| folder.join(format!("export{number}"))));
        sockets.push(last.to_owned());
        let direct = if mode == "native" { "on" } else { "off" };
        let mut command = Command::new("qemu-storage-daemon");
        command
            .args(["--object", "iothread,id=thread"])
            .stderr(Stdio::null());
        for (number, socket) in sockets.iter().enumerate() {
            let (image, socket) = (image.display(), socket.display());
            command.arg("--blockdev").arg(format!(
                "driver=file,node-name=disk{number},filename={image},read-only=on,\
                 aio={mode},cache.direct={direct}"
            ));
            command.arg("--export").arg(format!(
                "type=vhost-user-blk,id=export{number},node-name=disk{number},iothread=thread,\
                 addr.type=unix,addr.path={socket}"
            ));
        }
        command
    };
    let disk = options.on_back_end_cpu(|| launch(command));
    let disk = disk.expect("qemu-storage-daemon does not start; try --no-qemu");
    Many { disk, sockets }
}

/// Each has made one request, so whatever a back end starts on demand has started.
fn connect_all(many: &Many) -> Vec<Client> {
    let mut clients: Vec<Client> = many.sockets.iter().map(|at| Client::connect(at)).collect();
    for client in &mut clients {
        client.read(0, PAGE as usize).unwrap();
    }
    clients
}

/// Sends reads to the disks in turn, evenly spaced, and returns how many. A back end that cannot
/// keep up gets fewer.
fn read_in_turns(clients: &mut [Client], time: Duration) -> u32 {
    let buffer = |address, len, writable| Buffer {
        address,
        len,
        writable,
    };
    let (head, status) = (buffer(2 * MIB, 16, false), buffer(2 * MIB + 16, 1, true));
    let chain = [head, buffer(2 * MIB + PAGE, PAGE as u32, true), status];
    let collect = |ring: &mut Ring| {
        let waiting = Instant::now();
        while ring.pop().is_none() {
            assert!(waiting.elapsed() < PATIENCE, "the back end has stopped");
        }
        assert_eq!(ring.memory.read(status.address, 1), [VIRTIO_BLK_S_OK as u8]);
    };
    let (start, mut sent) = (Instant::now(), 0);
    while sent < DISKS || start.elapsed() < time {
        let ring = &mut clients[(sent % DISKS) as usize].ring;
        if sent >= DISKS {
            collect(ring);
        }
        while start.elapsed() < PERIOD * sent / DISKS {}
        let sector = u64::from(sent) * 1021 * PAGE % SIZE / SECTOR;
        ring.memory
            .write(head.address, &header(VIRTIO_BLK_T_IN, sector));
        ring.memory.write(status.address, &[u8::MAX]);
        // Like a guest, it asks for an interrupt for each.
        ring.memory.store(ring.used_event(), ring.used_index());
        ring.push(&chain);
        ring.notify();
        sent += 1;
    }
    for client in clients {
        collect(&mut client.ring);
    }
    sent
}

/// `stat` is asked ten times as often as by default, on a disk that shares all pages with the busy one.
pub fn beside_stat(options: &Options) {
    let disk = PLAIN.start_filled(options, options.span_bytes());
    let (server, fork) = (disk.server(), disk.server().path("fork"));
    Control::connect(server.socket()).fork(&fork, None).unwrap();
    let cases = [("beside stat --watch", true), ("alone", false)];
    let title = "99th percentile of a fork's 4 KiB read latency";
    Table::measure(
        title,
        Unit::Microseconds,
        options.runs,
        &cases,
        |&is_watched| {
            let mut watch = server.command("stat", &["--watch", "--interval", "100ms"]);
            let mut watcher = is_watched.then(|| Process::spawn(watch.stdout(Stdio::null())));
            let run = Run::new(LATENCY[0], options.span_bytes(), Some(options.time));
            let achieved = generator::generate(&fork, run);
            assert!(watcher.as_mut().is_none_or(Process::is_alive));
            achieved.slow_latency.as_secs_f64() * 1e6
        },
    );
}
