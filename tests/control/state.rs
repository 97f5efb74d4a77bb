//! `--state`: what a restart brings back, and which files are refused.

use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::json;

use crate::support::{Client, Failure, MIB, Outcome, Server, assert_same, pattern, wait_until};
use crate::{Background, fork, run_in, run_on, stat_of, with_own_mounts};

const OPTIONS: [&str; 2] = ["--size=16M", "--state=state"];

fn start_another(server: &Server, size: &str) -> Outcome {
    run_in(
        &server.path(""),
        &["--socket-path=other", "--state=state", size],
    )
}

#[test]
fn data_snapshots_and_forks_come_back_after_a_kill_and_after_a_stop() {
    let mut server = Server::start_on_tmpfs(&OPTIONS);
    server.connect().write(0, &[1; 512]).unwrap();
    server.run("snapshot", &["one"]).success();
    let (kept, removed) = (fork(&server, "kept"), fork(&server, "removed"));
    run_on(&removed, "remove", &[]).success();
    run_on(&kept, "snapshot", &["its own"]).success();
    server.connect().write(0, &[2; 512]).unwrap();
    Client::connect(&kept).write(0, &[3; 512]).unwrap();

    for is_clean in [false, true] {
        if is_clean {
            assert!(server.stop().success());
        }
        server.restart();
        assert_same(&server.connect().read(0, 512).unwrap(), &[2; 512]);
        assert_same(&Client::connect(&kept).read(0, 512).unwrap(), &[3; 512]);
        assert_eq!(server.stat()["forks"], json!([kept]));
        assert_eq!(stat_of(&kept)["snapshots"], json!(["its own"]));
    }
    server.run("rollback", &["one"]).success();
    assert_same(&server.connect().read(0, 512).unwrap(), &[1; 512]);
}

#[test]
fn the_image_is_loaded_only_the_first_time() {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    fs::write(folder.path().join("image"), [1; 1024]).unwrap();
    let mut server = Server::start_in(folder, &["--image=image", "--state=state"]);
    server.connect().write(0, &[2; 512]).unwrap();
    server.restart();
    assert_same(
        &server.connect().read(0, 1024).unwrap(),
        &[[2; 512], [1; 512]].concat(),
    );
}

#[test]
fn a_fork_whose_folder_is_gone_waits_for_a_later_start() {
    let mut server = Server::start_on_tmpfs(&OPTIONS);
    fs::create_dir(server.path("job")).unwrap();
    let socket = fork(&server, "job/f");
    Client::connect(&socket).write(0, &[3; 512]).unwrap();
    fs::remove_dir_all(server.path("job")).unwrap();
    server.restart();
    server.wait_for_log("kept but not served");
    server
        .connect()
        .write(0, &pattern(1, MIB as usize))
        .unwrap();

    fs::create_dir(server.path("job")).unwrap();
    server.run("fork", &["job/f"]).failure(1, "still known");
    server.restart();
    assert_same(&Client::connect(&socket).read(0, 512).unwrap(), &[3; 512]);
}

#[test]
fn a_second_process_and_another_size_are_refused_without_harm() {
    let mut server = Server::start_on_tmpfs(&OPTIONS);
    server.connect().write(0, &[1; 512]).unwrap();
    start_another(&server, "--size=16M").failure(1, "in use");
    server.stop();
    start_another(&server, "--size=32M").failure(1, "size");
    server.restart();
    assert_same(&server.connect().read(0, 512).unwrap(), &[1; 512]);
}

#[test]
fn a_damaged_or_foreign_file_is_refused() {
    let mut server = Server::start_on_tmpfs(&OPTIONS);
    server
        .connect()
        .write(0, &pattern(1, MIB as usize))
        .unwrap();
    server.stop();
    let file = fs::File::options()
        .write(true)
        .open(server.path("state"))
        .unwrap();
    file.set_len(8192).unwrap();
    start_another(&server, "--size=16M").failure(1, "damaged");

    file.write_all_at(b"somebody's notes", 0).unwrap();
    let before = fs::read(server.path("state")).unwrap();
    start_another(&server, "--size=16M").failure(1, "state file");
    assert_same(&fs::read(server.path("state")).unwrap(), &before);
}

#[test]
fn a_state_from_before_a_reboot_is_refused() {
    let mut server = Server::start_on_tmpfs(&OPTIONS);
    server.stop();
    let script = r#"
        cat /proc/sys/kernel/random/uuid >boot_id
        mount --bind boot_id /proc/sys/kernel/random/boot_id
        exec "$0" --socket-path disk --size 16M --state state"#;
    Outcome::of(&mut with_own_mounts(&server.path(""), script)).failure(1, "boot");
}

#[test]
fn a_full_tmpfs_fails_writes_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let script = r#"
        mkdir small
        mount -t tmpfs -o size=16M none small
        exec "$0" --socket-path disk --size 64M --state small/state"#;
    let mut server = Background::serve(&mut with_own_mounts(folder.path(), script));
    let mut guest = Client::connect(&folder.path().join("disk"));
    let data = pattern(1, 32 * MIB as usize);
    assert_eq!(guest.write(0, &data), Err(Failure::IoError));
    assert_same(&guest.read(0, 4096).unwrap(), &data[..4096]);
    guest.discard(0, 32 * MIB).unwrap();
    wait_until("writes work again", || {
        guest.write(40 * MIB, &data[..1 << 20]).is_ok()
    });
    assert!(server.process.stop().success());
}
