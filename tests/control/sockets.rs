//! Socket files from start to stop: who may use them, what is replaced, and what is left.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use rustix::process::{Signal, getegid};

use crate::support::{Client, Failure, MIB, Outcome, PATIENCE, Server, radixblk, wait_until};
use crate::{Background, file_names, fork, run_in, run_on, shell, small_server, stat_of};

fn serve_at(socket: &Path) -> Command {
    let mut command = radixblk();
    command.arg("--size=1M").arg("--socket-path").arg(socket);
    command
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

#[test]
fn sockets_are_the_owners_alone_whatever_the_umask() {
    let folder = tempfile::tempdir().unwrap();
    let script = r#"umask 0; exec "$0" --socket-path s --size 1M"#;
    let _server = Background::serve(&mut shell(folder.path(), script));
    Outcome::of(&mut shell(folder.path(), r#"umask 0; "$0" fork s f"#)).success();
    assert_eq!(file_names(folder.path()), ["f", "f.ctl", "s", "s.ctl"]);
    for name in file_names(folder.path()) {
        assert_eq!(mode(&folder.path().join(name)), 0o600);
    }
}

#[test]
fn a_group_gets_the_disk_and_its_forks_but_not_their_control() {
    let is_root = rustix::process::geteuid().is_root();
    let group = if is_root { 1 } else { getegid().as_raw() };
    let server = Server::start(&["--size=1M", "--socket-group", &group.to_string()]);
    fork(&server, "f");
    for name in ["disk", "f"] {
        assert_eq!(mode(&server.path(name)), 0o660);
        assert_eq!(fs::metadata(server.path(name)).unwrap().gid(), group);
        assert_eq!(mode(&server.path(&format!("{name}.ctl"))), 0o600);
    }
}

#[test]
fn a_stop_signal_removes_every_socket_and_process() {
    // Under `nohup` the server would inherit an ignored hang-up. A caught one is reset by exec.
    signal_hook::flag::register(Signal::HUP.as_raw(), Arc::default()).unwrap();
    for signal in [Signal::TERM, Signal::INT, Signal::HUP] {
        let mut server = small_server();
        let elsewhere = tempfile::tempdir().unwrap();
        fork(&server, elsewhere.path().join("f").to_str().unwrap());
        let _guest = server.connect();
        let _silent = crate::raw::Raw::connect(&server);
        let janitor = janitor_of(&server);
        server.signal(signal);
        assert_eq!(server.wait().code(), Some(0));
        assert_eq!(file_names(&server.path("")), ["server.log"]);
        assert!(file_names(elsewhere.path()).is_empty());
        assert!(!Path::new(&janitor).exists());
    }
}

/// The folder in /proc of the server's only child.
fn janitor_of(server: &Server) -> String {
    let parent = format!("PPid:\t{}\n", server.id());
    let is_child = |folder: &String| {
        fs::read_to_string(format!("{folder}/status")).is_ok_and(|text| text.contains(&parent))
    };
    let folders = file_names(Path::new("/proc")).into_iter();
    folders
        .map(|name| format!("/proc/{name}"))
        .find(is_child)
        .unwrap()
}

#[test]
fn a_hang_up_is_ignored_under_nohup() {
    let folder = tempfile::tempdir().unwrap();
    let script = r#"trap '' HUP; exec "$0" --socket-path s --size 1M"#;
    let mut server = Background::serve(&mut shell(folder.path(), script));
    server.process.signal(Signal::HUP);
    for name in ["a", "b", "c"] {
        run_in(folder.path(), &["snapshot", "s", name]).success();
    }
}

#[test]
fn a_dead_servers_sockets_are_explained_and_replaced() {
    let mut server = small_server();
    let janitor = janitor_of(&server);
    server.kill();
    wait_until("the janitor ends too", || {
        fs::read_link(format!("{janitor}/exe")).is_err()
    });
    server.run("stat", &[]).failure(1, "no longer running");
    server.restart();
    assert_eq!(server.connect().size(), 16 * MIB);
}

#[test]
fn a_live_server_is_refused_and_does_not_notice() {
    let server = small_server();
    let mut guest = server.connect();
    server.run("power-cut", &[]).success();
    Outcome::of(&mut serve_at(server.socket())).failure(1, "in use");
    assert_eq!(guest.flush(), Err(Failure::IoError));
    assert_eq!(server.stat()["pid"], server.id());
}

#[test]
fn of_many_servers_that_start_at_once_one_wins() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("s");
    drop(UnixListener::bind(&socket).unwrap());
    let mut all: Vec<_> = (0..6)
        .map(|_| Background::start(&mut serve_at(&socket)))
        .collect();
    wait_until("one is left", || {
        all.retain_mut(|server| server.process.is_alive());
        all.len() == 1 && !all[0].stdout().is_empty()
    });
    assert_eq!(stat_of(&socket)["pid"], all[0].process.id());
}

#[test]
fn other_files_are_refused_and_untouched() {
    for name in ["s", "s.ctl"] {
        let folder = tempfile::tempdir().unwrap();
        let (socket, file) = (folder.path().join("s"), folder.path().join(name));
        fs::write(&file, "precious").unwrap();
        Outcome::of(&mut serve_at(&socket)).failure(1, "not a socket");
        assert_eq!(fs::read(&file).unwrap(), b"precious");

        fs::remove_file(&file).unwrap();
        symlink("nowhere", &file).unwrap();
        Outcome::of(&mut serve_at(&socket)).failure(1, "not a socket");
        assert_eq!(file_names(folder.path()), [name]);
    }
}

#[test]
fn what_took_the_sockets_place_outlives_the_server() {
    let mut old = small_server();
    fs::remove_file(old.socket()).unwrap();
    fs::remove_file(old.control_socket()).unwrap();
    fs::write(old.socket(), "precious").unwrap();
    let _other = UnixListener::bind(old.control_socket()).unwrap();
    assert!(old.stop().success());
    assert_eq!(
        file_names(&old.path("")),
        ["disk", "disk.ctl", "server.log"]
    );
}

#[test]
fn missing_places_are_explained() {
    let server = small_server();
    Outcome::of(&mut serve_at(&server.path("no/s"))).failure(1, "directory does not exist");
    Outcome::of(&mut serve_at(&server.path("s/"))).failure(1, "names a directory");
    run_on(&server.path("other"), "stat", &[]).failure(1, "no disk is served at");
    run_on(&server.control_socket(), "stat", &[]).failure(1, "without .ctl");
}

#[test]
fn paths_may_be_longer_than_a_socket_address() {
    let folder = tempfile::tempdir().unwrap();
    let deep = folder.path().join("d".repeat(200));
    fs::create_dir(&deep).unwrap();
    let socket = deep.join("s".repeat(200));
    let mut server = Background::serve(&mut serve_at(&socket));
    assert!(server.stderr().contains("up to 107 bytes"));
    Outcome::of(&mut serve_at(&socket)).failure(1, "in use");
    run_on(&socket, "fork", &[deep.join("f").to_str().unwrap()]).success();
    symlink(&socket, folder.path().join("short")).unwrap();
    assert_eq!(Client::connect(&folder.path().join("short")).size(), MIB);
    assert!(server.process.stop().success());
    assert!(file_names(&deep).is_empty());
}

#[test]
fn an_inherited_socket_is_served_and_left_to_its_owner() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("s");
    let listener = UnixListener::bind(&socket).unwrap();
    listener.set_nonblocking(true).unwrap();
    for script in [
        r#"exec "$0" --fd 7 --size 1M 7<&0 </dev/null"#,
        r#"exec "$0" --fd 7 --socket-path s --size 1M 7<&0 </dev/null"#,
        r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" --size 1M 3<&0 </dev/null"#,
    ] {
        let inherited = OwnedFd::from(listener.try_clone().unwrap());
        let mut server = Background::serve(shell(folder.path(), script).stdin(inherited));
        assert_eq!(Client::connect(&socket).size(), MIB);
        assert_eq!(stat_of(&socket)["size"], MIB);
        assert!(server.process.stop().success());
        assert_eq!(file_names(folder.path()), ["s"]);
    }
}

#[test]
fn forks_of_an_inherited_socket_keep_their_mode_over_a_restart() {
    for parent_mode in [0o600, 0o660] {
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let (socket, forked) = (folder.path().join("s"), folder.path().join("f"));
        let listener = UnixListener::bind(&socket).unwrap();
        fs::set_permissions(&socket, fs::Permissions::from_mode(parent_mode)).unwrap();
        for is_restart in [false, true] {
            let script = r#"exec "$0" --fd 7 --size 1M --state state 7<&0 </dev/null"#;
            let inherited = OwnedFd::from(listener.try_clone().unwrap());
            let mut server = Background::serve(shell(folder.path(), script).stdin(inherited));
            if !is_restart {
                Outcome::of(radixblk().arg("fork").arg(&socket).arg(&forked)).success();
            }
            assert_eq!(mode(&forked), parent_mode);
            assert_eq!(mode(&folder.path().join("f.ctl")), 0o600);
            assert!(server.process.stop().success());
        }
    }
}

#[test]
fn a_wrong_descriptor_is_explained() {
    Outcome::of(radixblk().args(["--size=1M", "--fd=99"])).failure(1, "--fd 99: no such");
    let file = tempfile::tempfile().unwrap();
    Outcome::of(radixblk().args(["--size=1M", "--fd=0"]).stdin(file)).failure(1, "--fd 0");
}

#[test]
fn a_service_manager_hears_when_the_disk_is_ready() {
    let folder = tempfile::tempdir().unwrap();
    let (socket, notify) = (folder.path().join("s"), folder.path().join("notify"));
    let manager = UnixDatagram::bind(&notify).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let _server = Background::start(serve_at(&socket).env("NOTIFY_SOCKET", &notify));
    let mut message = [0; 7];
    manager.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1");
    assert_eq!(Client::connect(&socket).size(), MIB);
}
