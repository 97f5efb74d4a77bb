//! The options of the serving command, and what it says about wrong ones.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Failure, GIB, MIB, Outcome, Server, assert_same, radixblk, wait_until};
use crate::{Background, file_names, run_in};

#[test]
fn sizes_are_read_as_people_type_them() {
    for (text, bytes) in [
        ("1g", GIB),
        ("1.5GB", 3 * GIB / 2),
        ("1E", 1 << 60),
        ("1048576", MIB),
        ("0.1M", 26 * 4096),
    ] {
        assert_eq!(Server::start(&["--size", text]).connect().size(), bytes);
    }
}

#[test]
fn wrong_usage_is_status_2_names_the_parameter_and_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    for (arguments, words) in [
        ("", "give --size"),
        ("--size 0", "cannot be empty"),
        ("--size 1X", "unknown unit"),
        ("--size 1,5G", "comma"),
        ("--size 1000", "512 is"),
        ("--size 1536 --block-size 4k", "4096-byte blocks"),
        ("--size 1M --block-size 1024", "512 or 4096"),
        (
            "--size 1M --serial 123456789012345678901",
            "at most 20 bytes",
        ),
        ("--size 1M --num-queues 65", "--num-queues"),
        ("--size 1M --threads 0", "--threads"),
        ("--size 1M --prealloc=1X", "unknown unit"),
        ("--size 1M --max-memory 8M --prealloc 9M", "--max-memory"),
        ("--size 1M --poll 50", "50us"),
        ("--size 1M --pin 1000", "CPU 1000"),
        ("--size 1M --pin 3-1", "--pin"),
        ("--size 1M --image-format raw", "--image"),
        ("--size 1M --socket-group no-such-group", "no such group"),
        ("--size 1M --state a --record a", "same file"),
    ] {
        let mut all = vec!["--socket-path", "disk"];
        all.extend(arguments.split_whitespace());
        run_in(folder.path(), &all).failure(2, words);
    }
    run_in(folder.path(), &["--size", "1M"]).failure(2, "give --socket-path");
    run_in(folder.path(), &[]).failure(2, "Usage");
    assert!(file_names(folder.path()).is_empty());
}

#[test]
fn a_log_never_overwrites_the_image() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a"), [1; 4096]).unwrap();
    let arguments = ["--socket-path", "s", "--image", "a", "--record", "./a"];
    run_in(folder.path(), &arguments).failure(2, "same file");
    assert_same(&fs::read(folder.path().join("a")).unwrap(), &[1; 4096]);
}

#[test]
fn the_size_follows_the_image_and_may_only_be_larger() {
    let folder = tempfile::tempdir().unwrap();
    let image = folder.path().join("ragged");
    fs::write(&image, [1; 5000]).unwrap();
    let image = image.to_str().unwrap();
    let server = Server::start(&["--image", image]);
    let mut guest = server.connect();
    assert_eq!(guest.size(), 5120);
    assert_same(
        &guest.read(0, 5120).unwrap(),
        &[&[1; 5000][..], &[0; 120]].concat(),
    );
    let larger = Server::start(&["--image", image, "--size", "1M"]);
    assert_eq!(larger.connect().size(), MIB);
    let smaller = ["--socket-path", "s", "--image", image, "--size", "4K"];
    run_in(folder.path(), &smaller).failure(1, "smaller than the image");
}

#[test]
fn the_options_reach_the_disk() {
    let server = Server::start(&[
        "--size=1M",
        "--read-only",
        "--serial=a b",
        "--block-size=4K",
    ]);
    let mut guest = server.connect();
    assert_eq!(guest.serial().unwrap(), "a b");
    assert_eq!(guest.write(0, &[1; 4096]), Err(Failure::IoError));
    assert_eq!(server.stat()["block_size"], 4096);
}

#[test]
fn a_pinned_worker_runs_on_its_cpu_alone() {
    let cpu = rustix::thread::sched_getcpu();
    let server = Server::start(&["--size", "1M", "--pin", &cpu.to_string()]);
    let mut guest = server.connect();
    guest.flush().unwrap();
    let is_pinned = |thread: &i32| {
        let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
        status.contains(&format!("Cpus_allowed_list:\t{cpu}\n"))
    };
    wait_until("a worker is pinned", || {
        server.threads().iter().any(is_pinned)
    });
}

#[test]
fn capabilities_are_json_whatever_else_is_given() {
    let printed = Outcome::of(radixblk().args(["--print-capabilities", "--fd", "99"])).success();
    let capabilities: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(
        capabilities,
        json!({"type": "block", "features": ["read-only"]})
    );
}

#[test]
fn the_printed_options_survive_a_shell_and_qemu() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = [
        "--socket-path",
        "it's a,$disk\"",
        "--size=1M",
        "--num-queues=2",
    ];
    let server = Background::serve(radixblk().current_dir(&folder).args(arguments));
    let script = format!("printf '%s\\n' {}", server.stdout());
    let words = Outcome::of(Command::new("sh").args(["-c", &script])).success();
    let folder = folder.path().canonicalize().unwrap();
    let chardev = format!(
        "socket,id=radixblk,path={}/it's a,,$disk\"",
        folder.display()
    );
    let device = "vhost-user-blk-pci,chardev=radixblk,num-queues=2";
    assert!(!server.stderr().contains('\x1b'), "colours in a log file");
    assert!(words.contains("share=on"), "{words}");
    assert!(
        words.ends_with(&format!("-chardev\n{chardev}\n-device\n{device}\n")),
        "{words}"
    );
}

#[test]
fn a_server_whose_output_nobody_reads_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let closed = std::io::pipe().unwrap().1;
    let mut command = radixblk();
    command
        .current_dir(&folder)
        .args(["--socket-path=s", "--size=1M"]);
    command.stdout(closed.try_clone().unwrap()).stderr(closed);
    let mut server = crate::Process::spawn(&mut command);
    wait_until("it listens", || folder.path().join("s").exists());
    run_in(folder.path(), &["snapshot", "s", "a"]).success();
    assert!(server.stop().success());
}
