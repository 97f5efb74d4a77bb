//! `fork` and `remove S`.

use std::fs;

use serde_json::json;

use crate::support::{Client, Control, Failure, MIB, Server, assert_same, pattern, wait_until};
use crate::{Background, file_names, fork, memory_used, run_on, small_server};

#[test]
fn forks_start_equal_and_never_see_each_other() {
    let server = small_server();
    let base = pattern(1, 8192);
    server.connect().write(0, &base).unwrap();
    let first = fork(&server, "a");
    let second = server.path("b");
    run_on(&first, "fork", &[second.to_str().unwrap()]).success();
    let mut guests = [server.socket(), &first, &second].map(Client::connect);
    for (guest, byte) in guests.iter_mut().zip(1..) {
        guest.write(512, &[byte; 512]).unwrap();
    }
    for (guest, byte) in guests.iter_mut().zip(1..) {
        let expected = [&base[..512], &[byte; 512], &base[1024..]].concat();
        assert_same(&guest.read(0, base.len()).unwrap(), &expected);
    }
    assert_eq!(server.stat()["forks"], json!([first, second]));

    drop(guests);
    run_on(&first, "remove", &[]).success();
    assert_same(
        &Client::connect(&second).read(0, 512).unwrap(),
        &base[..512],
    );
}

#[test]
fn a_fork_of_a_snapshot_outlives_the_snapshot() {
    let server = small_server();
    let mut guest = server.connect();
    guest.write(0, &[1; 512]).unwrap();
    server.run("snapshot", &["old"]).success();
    guest.write(0, &[2; 512]).unwrap();
    server.run("fork", &["f", "--from", "old"]).success();
    server.run("remove", &["old"]).success();
    assert_same(
        &Client::connect(&server.path("f")).read(0, 512).unwrap(),
        &[1; 512],
    );
}

#[test]
fn a_refused_fork_leaves_nothing_and_harms_nothing() {
    let server = small_server();
    fs::write(server.path("file"), "precious").unwrap();
    server
        .run("fork", &["f", "--from", "typo"])
        .failure(1, "typo");
    server.run("fork", &["file"]).failure(1, "not a socket");
    server.run("fork", &["disk"]).failure(1, "in use");
    server
        .run("fork", &["no/f"])
        .failure(1, "directory does not exist");
    assert_eq!(
        file_names(&server.path("")),
        ["disk", "disk.ctl", "file", "server.log"]
    );
    assert_eq!(server.stat()["forks"], json!([]));
}

#[test]
fn removal_spares_the_first_disk_and_running_guests() {
    let server = small_server();
    server.run("remove", &[]).failure(1, "not a fork");
    let socket = fork(&server, "f");
    let mut guest = Client::connect(&socket);
    guest.flush().unwrap();
    run_on(&socket, "remove", &[]).failure(1, "--force");
    guest.flush().unwrap();
    run_on(&socket, "remove", &["--force"]).success();
    assert!(guest.flush().is_err());
    assert_eq!(
        file_names(&server.path("")),
        ["disk", "disk.ctl", "server.log"]
    );
    Client::connect(&fork(&server, "f")).flush().unwrap();
}

#[test]
fn a_fork_whose_sockets_were_deleted_can_still_be_removed() {
    let server = small_server();
    fs::create_dir(server.path("job")).unwrap();
    fork(&server, "job/f");
    fs::remove_dir_all(server.path("job")).unwrap();
    server.run("remove", &["--fork", "job/f"]).success();
    server
        .run("remove", &["--fork", "job/f"])
        .failure(1, "no fork at");
    assert_eq!(server.stat()["forks"], json!([]));
}

#[test]
fn forks_share_the_memory_cap() {
    let server = Server::start(&["--size=64M", "--max-memory=16M"]);
    let data = pattern(1, 10 * MIB as usize);
    server.connect().write(0, &data).unwrap();
    let mut guest = Client::connect(&fork(&server, "f"));
    assert_eq!(
        guest.write(0, &pattern(2, data.len())),
        Err(Failure::IoError)
    );
    assert!(memory_used(&server) <= 16 * MIB);
    assert_same(&server.connect().read(0, data.len()).unwrap(), &data);
}

#[test]
fn a_hundred_forks_cost_little_and_give_it_all_back() {
    let server = Server::start(&["--size=1G"]);
    server
        .connect()
        .write(0, &pattern(1, 32 * MIB as usize))
        .unwrap();
    wait_until("the guest is gone", || server.stat()["attached"] == false);
    let (used, resident, threads) = (
        memory_used(&server),
        server.resident(),
        server.threads().len(),
    );

    let names: Vec<_> = (0..100).map(|number| format!("f{number}")).collect();
    let start = |name: &String| Background::start(&mut server.command("fork", &[name]));
    for mut command in names.iter().map(start).collect::<Vec<_>>() {
        assert!(command.process.wait().success(), "{}", command.stderr());
    }
    assert!(server.resident() < resident + 32 * MIB);

    for name in &names {
        let socket = server.path(name);
        Client::connect(&socket).write(0, &[1; 65536]).unwrap();
        run_on(&socket, "remove", &["--force"]).success();
    }
    wait_until("the memory is back", || memory_used(&server) <= used);
    wait_until("the threads are gone", || server.threads().len() <= threads);
}

#[test]
fn a_fork_takes_two_threads_besides_its_workers() {
    let server = Server::start(&["--size", "16M", "--threads", "1"]);
    let mut control = Control::connect(server.socket());
    let mut attach_fork = |number: usize| {
        let path = server.path(&format!("fork{number}"));
        control.fork(&path, None).unwrap();
        let mut client = Client::connect(&path);
        client.read(0, 512).unwrap();
        client
    };
    let _first = attach_fork(0);
    let before = server.resources().threads;
    let clients: Vec<Client> = (1..=8).map(attach_fork).collect();
    wait_until("only the forks' own threads are left", || {
        server.resources().threads <= before + 3 * clients.len()
    });
}
