//! Starting, reaching and dropping a server.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use radixblk::{Disk, ErrorKind, ForkOptions, ImageFormat, Server};

use crate::support::{self, Failure, MIB, assert_same, pattern, under_load};
use crate::{SIZE, assert_fails, attach, small_server};

#[test]
fn the_handles_can_go_to_other_threads() {
    fn is_shareable<T: std::fmt::Debug + Send + Sync + 'static>() {}
    is_shareable::<Server>();
    is_shareable::<radixblk::ServerBuilder>();
    is_shareable::<Disk>();
    is_shareable::<radixblk::Trace>();
    is_shareable::<radixblk::Error>();
    is_shareable::<radixblk::VmBuilder>();
    fn is_movable<T: std::fmt::Debug + Send>() {}
    is_movable::<radixblk::Vm>();
}

#[test]
fn the_settings_reach_the_disk() {
    let builder = Server::builder().size(MIB).serial("a b").block_size(4096);
    let server = builder.read_only(true).max_memory(MIB).start().unwrap();
    let status = server.disk().stat().unwrap();
    assert_eq!((status.size, status.block_size), (MIB, 4096));
    assert_eq!((status.memory_limit, status.pid), (MIB, std::process::id()));
    let mut guest = attach(&server.disk());
    assert_eq!(guest.serial().unwrap(), "a b");
    assert_eq!(guest.write(0, &[1; 4096]), Err(Failure::IoError));
}

#[test]
fn settings_that_could_never_work_are_named() {
    let sized = || Server::builder().size(MIB);
    for (builder, words) in [
        (Server::builder(), "needs a size"),
        (sized().size(0), "empty"),
        (sized().size(1000), "512 is"),
        (sized().block_size(0), "512 or 4096"),
        (sized().serial("x".repeat(21)), "at most 20"),
        (sized().num_queues(0), "--num-queues"),
        (sized().num_queues(65), "--num-queues"),
        (sized().threads(0), "--threads"),
        (sized().pin([usize::MAX]), "--pin"),
        (sized().state("a").record("a"), "same file"),
    ] {
        assert_fails(builder.start(), ErrorKind::InvalidInput, words);
    }
}

#[test]
fn an_image_is_loaded_with_progress_or_refused_with_its_name() {
    let folder = tempfile::tempdir().unwrap();
    let (path, data) = (folder.path().join("os.raw"), pattern(1, 5 << 20));
    let builder = Server::builder().image(&path);
    assert_fails(builder.clone().start(), ErrorKind::Image, "os.raw");

    fs::write(&path, &data).unwrap();
    let (sender, reports) = mpsc::channel();
    let server = builder
        .image_format(ImageFormat::Raw)
        .on_progress(move |done, total| sender.send((done, total)).unwrap())
        .start()
        .unwrap();
    assert_same(&server.disk().read(0, data.len()).unwrap(), &data);
    let reports: Vec<_> = reports.try_iter().collect();
    assert!(reports.len() > 1 && reports.is_sorted(), "{reports:?}");
    assert_eq!(reports.last(), Some(&(5 * MIB, 5 * MIB)));
}

#[test]
fn a_dropped_server_hangs_up_and_leaves_no_file() {
    let server = small_server();
    let disk = server.disk();
    let directory = disk.socket_path().parent().unwrap();
    let mode = fs::metadata(directory).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o700);
    let mut guest = attach(&disk);
    guest.flush().unwrap();

    drop(server);
    assert!(!directory.exists());
    assert_eq!(guest.flush(), Err(Failure::Disconnected));
    assert_fails(disk.stat(), ErrorKind::NotServed, "no disk is served");
}

#[test]
fn a_socket_is_refused_while_it_is_served_and_free_right_after() {
    let folder = tempfile::tempdir().unwrap();
    let builder = Server::builder().size(MIB);
    let builder = builder.socket_path(folder.path().join("disk"));
    for _ in 0..20 {
        let server = builder.clone().start().unwrap();
        let fork = ForkOptions::new().socket_path(folder.path().join("fork"));
        server.disk().fork_with(fork).unwrap();
        assert_fails(builder.clone().start(), ErrorKind::Io, "in use");
        drop(server);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}

#[test]
fn a_state_file_passes_from_one_server_to_the_next() {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let builder = Server::builder()
        .size(SIZE)
        .socket_path(folder.path().join("disk"))
        .state(folder.path().join("state"));
    let server = builder.clone().start().unwrap();
    let disk = server.disk();
    attach(&disk).write(0, &[7; 512]).unwrap();
    let fork = ForkOptions::new().socket_path(folder.path().join("fork"));
    let fork = disk.fork_with(fork).unwrap();
    drop(server);

    let _server = builder.start().unwrap();
    assert_same(&disk.read(0, 512).unwrap(), &[7; 512]);
    assert_same(&fork.read(0, 512).unwrap(), &[7; 512]);
}

#[test]
fn a_server_in_another_process_is_reached_by_its_socket() {
    let server = support::Server::start(&["--size=16M"]);
    server.connect().write(512, &[3; 512]).unwrap();
    let disk = Disk::connect(server.socket()).unwrap();
    assert_eq!(disk.stat().unwrap().pid, server.id());
    assert_same(&disk.fork().unwrap().read(512, 512).unwrap(), &[3; 512]);
    assert!(disk.stat().unwrap().forks.is_empty());

    let nowhere = Disk::connect(server.path("nothing"));
    assert_fails(nowhere, ErrorKind::NotServed, "nothing");
}

#[test]
fn the_commands_reach_a_server_in_this_process() {
    let server = small_server();
    let mut command = support::radixblk();
    command.arg("snapshot").arg(server.disk().socket_path());
    support::Outcome::of(command.arg("clean")).success();
    assert_eq!(server.disk().stat().unwrap().snapshots, ["clean"]);
}

/// A child holds a copy of every descriptor, with its locks, from its start until its `exec`.
#[test]
fn files_are_free_again_at_once_while_other_threads_start_programs() {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let path = |name| folder.path().join(name);
    let builder = Server::builder()
        .size(MIB)
        .socket_path(path("disk"))
        .state(path("state"))
        .record(path("log"));
    let start_slowly = |_| {
        let mut command = Command::new("true");
        let linger = || {
            std::thread::sleep(Duration::from_millis(10));
            Ok(())
        };
        // SAFETY: sleeping is one system call, which is safe between `fork` and `exec`.
        unsafe { command.pre_exec(linger) }.status().unwrap();
    };
    under_load(start_slowly, || {
        for _ in 0..15 {
            let server = builder.clone().start().unwrap();
            server.disk().export(path("image")).unwrap();
            drop(Server::builder().base(path("image")).start().unwrap());
            server.disk().export(path("image")).unwrap();
            let missing = ForkOptions::new()
                .snapshot("missing")
                .socket_path(path("fork"));
            assert_fails(
                server.disk().fork_with(missing),
                ErrorKind::NotFound,
                "missing",
            );
            assert!(!path("fork").exists());
        }
    });
}
