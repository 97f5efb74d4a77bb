//! The section that serves a base image, beside qemu-storage-daemon with a qcow2 overlay on it.
//!
//! The disk is four times the span, and 1.8 times the span is data. Its images are kept in Cargo's
//! target folder, because compressing one takes a minute.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::report::{Table, Unit, figure};
use crate::support::{Client, MIB, Outcome, PAGE, PATIENCE, Process, pattern, radixblk};
use crate::workload::{FILL, RANDOM, Run, SEQUENTIAL, Workload};
use crate::{Options, generator};

#[derive(Clone, Copy)]
enum Contestant {
    Radixblk,
    Qemu { aio_mode: &'static str },
}

struct Image {
    name: &'static str,
    path: PathBuf,
    format: &'static str,
}

struct Served {
    process: Process,
    socket: PathBuf,
    /// From the start of the process until its socket took a connection.
    start_time: Duration,
    _folder: TempDir,
}

pub fn against_an_overlay(options: &Options) {
    let data = options.span_bytes() * 18 / 10 / (2 * MIB) * (2 * MIB);
    let images = options.on_cpus(&options.cpus, || images(4 * options.span_bytes(), data));
    let aio_mode = best_aio_mode(options, &images[0], data);
    let contestants = [
        ("radixblk", Contestant::Radixblk),
        ("qemu-storage-daemon", Contestant::Qemu { aio_mode }),
    ];
    for image in &images {
        let start = |contestant: &Contestant| options.on_back_end_cpu(|| contestant.serve(image));
        let title = |what: &str| format!("{}: {what}", image.name);
        let until_served = title("until it serves");
        Table::measure(&until_served, Unit::Milliseconds, 15, &contestants, |one| {
            start(one).start_time.as_secs_f64() * 1e3
        });

        let servers = contestants.map(|(name, contestant)| (name, start(&contestant)));
        let memory = |what, bytes: fn(&Process) -> u64| {
            Table::measure(&title(what), Unit::Mebibytes, 1, &servers, |served| {
                bytes(&served.process) as f64 / MIB as f64
            });
        };
        memory("resident before the first request", Process::resident);
        let run = |workload: Workload, time, served: &Served| {
            let achieved = generator::generate(&served.socket, Run::new(workload, data, time));
            figure(&workload, &achieved)
        };
        // This brings the image into the page cache, and fills the servers' own caches.
        for (_, served) in &servers {
            run(SEQUENTIAL[0], None, served);
        }
        let random = title(RANDOM[0].title);
        Table::measure(
            &random,
            Unit::ThousandRequests,
            options.runs,
            &servers,
            |served| 1e3 * run(RANDOM[0], Some(options.time), served),
        );
        memory("its own memory after that", Process::resident_anonymous);

        let page_by_page = Workload {
            title: "4 KiB first write, depth 32",
            random: false,
            ..RANDOM[1]
        };
        for workload in [page_by_page, FILL] {
            let (title, unit) = (title(workload.title), Unit::of(&workload));
            Table::measure(&title, unit, options.runs, &contestants, |one| {
                let run = Run::new(workload, options.span_bytes() / 4, None);
                figure(&workload, &generator::generate(&start(one).socket, run))
            });
        }
    }
    exports(options, &Contestant::Radixblk.serve(&images[0]), data);
}

/// The mode `native` is left out, because it needs direct I/O, which goes past the page cache.
fn best_aio_mode(options: &Options, image: &Image, data: u64) -> &'static str {
    let works = |mode: &&str| {
        let mut open = Command::new("qemu-io");
        open.args(["-r", "-f", "raw", "-c", "read 0 512", "-i", mode]);
        Outcome::of(open.arg(&image.path)).code == Some(0)
    };
    let requests = |&aio_mode: &&'static str| {
        let served = options.on_back_end_cpu(|| Contestant::Qemu { aio_mode }.serve(image));
        generator::generate(&served.socket, Run::new(SEQUENTIAL[0], data, None));
        let trial = Run::new(RANDOM[0], data, Some(Duration::from_millis(300)));
        generator::generate(&served.socket, trial).requests
    };
    let modes = ["threads", "io_uring"].into_iter().filter(works);
    let (_, best) = modes.map(|mode| (requests(&mode), mode)).max().unwrap();
    println!("qemu-storage-daemon has an iothread, and reads a base fastest with aio={best}.");
    best
}

/// The change is ten pieces of 1 MiB.
fn exports(options: &Options, served: &Served, data: u64) {
    let mut guest = Client::connect(&served.socket);
    for number in 0..10 {
        let offset = data / 10 * number / PAGE * PAGE;
        guest.write(offset, &pattern(number, MIB as usize)).unwrap();
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = |kind: &str| folder.path().join(kind);
    let kinds = [("--changes", "--changes"), ("whole", "--format=qcow2")];
    let (title, runs) = ("exporting after a change of 10 MiB", options.runs.min(3));
    Table::measure(title, Unit::Milliseconds, runs, &kinds, |kind| {
        let _ = fs::remove_file(path(kind));
        let mut export = radixblk();
        export.arg("export").arg(&served.socket).arg(path(kind));
        let began = Instant::now();
        assert!(export.arg(kind).status().unwrap().success());
        began.elapsed().as_secs_f64() * 1e3
    });
    Table::measure("the size of that", Unit::Mebibytes, 1, &kinds, |kind| {
        fs::metadata(path(kind)).unwrap().len() as f64 / MIB as f64
    });
}

impl Contestant {
    /// The overlay is on tmpfs, and making it is not timed.
    fn serve(self, image: &Image) -> Served {
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let socket = folder.path().join("socket");
        let mut command = match self {
            Self::Radixblk => {
                let mut command = radixblk();
                command.arg("--socket-path").arg(&socket);
                command.arg("--base").arg(&image.path);
                command
            }
            Self::Qemu { aio_mode } => qemu_command(image, folder.path(), &socket, aio_mode),
        };
        let began = Instant::now();
        let process = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
        while UnixStream::connect(&socket).is_err() {
            assert!(began.elapsed() < PATIENCE, "{command:?} does not listen");
            std::thread::sleep(Duration::from_micros(100));
        }
        Served {
            start_time: began.elapsed(),
            process,
            socket,
            _folder: folder,
        }
    }
}

fn qemu_command(image: &Image, folder: &Path, socket: &Path, aio_mode: &str) -> Command {
    let overlay = folder.join("overlay");
    let mut create = Command::new("qemu-img");
    create.args(["create", "-f", "qcow2", "-F", image.format, "-b"]);
    Outcome::of(create.arg(&image.path).arg(&overlay)).success();
    let (overlay, base, format) = (overlay.display(), image.path.display(), image.format);
    let mut command = Command::new("qemu-storage-daemon");
    command.args(["--object", "iothread,id=thread", "--blockdev"]);
    command.arg(format!(
        "driver=qcow2,node-name=disk,file.driver=file,file.filename={overlay},file.aio={aio_mode},\
         backing.driver={format},backing.file.driver=file,backing.file.filename={base},\
         backing.file.aio={aio_mode}"
    ));
    command.arg("--export").arg(format!(
        "type=vhost-user-blk,id=export,node-name=disk,iothread=thread,writable=on,\
         addr.type=unix,addr.path={}",
        socket.display()
    ));
    command
}

fn images(size: u64, data: u64) -> [Image; 3] {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("base-{size}"));
    fs::create_dir_all(&folder).unwrap();
    let (raw, unfinished) = (folder.join("raw"), folder.join("unfinished"));
    let kinds = [
        ("raw", "raw", None),
        ("qcow2", "qcow2", Some(&["-O", "qcow2"][..])),
        ("compressed", "qcow2", Some(&["-O", "qcow2", "-c"][..])),
    ];
    kinds.map(|(name, format, conversion)| {
        let path = folder.join(name);
        if !path.exists() {
            if let Some(arguments) = conversion {
                let mut convert = Command::new("qemu-img");
                convert.arg("convert").args(arguments).arg(&raw);
                assert!(convert.arg(&unfinished).status().unwrap().success());
            } else {
                write_raw(&unfinished, size, data);
            }
            fs::rename(&unfinished, &path).unwrap();
        }
        Image { name, path, format }
    })
}

/// Pages with the stamps that the load checks. The rest is words, which compress about as well as
/// a distribution's files do.
fn write_raw(path: &Path, size: u64, data: u64) {
    let words = pattern(0, 256 * 4);
    let mut file = BufWriter::new(File::create(path).unwrap());
    for number in 0..data / PAGE {
        let choices = pattern(number + 1, PAGE as usize / 4);
        let word = |&choice: &u8| words.as_chunks::<4>().0[usize::from(choice)];
        let mut page: Vec<u8> = choices.iter().flat_map(word).collect();
        page[..8].copy_from_slice(&(number + 1).to_ne_bytes());
        file.write_all(&page).unwrap();
    }
    file.into_inner().unwrap().set_len(size).unwrap();
}
