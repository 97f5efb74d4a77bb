//! `export` to every sort of destination. Block devices are in guest/tests/backend/export.sh.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{OFlags, XattrFlags, fcntl_setfl, getxattr, setxattr};

use crate::support::{Process, Server, assert_same};
use crate::{folder, hold_open, sample_disk, sample_server, shell_at};

/// Runs a command as the same user, but without root's right to ignore a file's mode.
const UNPRIVILEGED: &str = "unshare -U";

#[track_caller]
fn assert_holds(server: &Server, name: &str, expected: &[u8]) {
    assert_same(&fs::read(server.path(name)).unwrap(), expected);
}

#[test]
fn standard_output_is_written_from_its_position_and_left_at_the_end() {
    let server = sample_server();
    for name in ["-", "/dev/stdout"] {
        let export = format!("radixblk export disk {name}");
        let script = format!(
            "{{ {export}; echo end; }} >first
             {{ echo start; {export}; echo end; }} >second
             echo start >third; {{ {export}; echo end; }} >>third
             yes | head -c 1M >fourth; {{ echo start; {export}; echo end; }} 1<>fourth"
        );
        shell_at(&server, &script).success();
        let expected = [b"start\n", &sample_disk()[..], b"end\n"].concat();
        assert_holds(&server, "first", &expected[6..]);
        for file in ["second", "third", "fourth"] {
            assert_holds(&server, file, &expected);
        }
    }
}

#[test]
fn qcow2_is_the_same_through_a_pipe_a_fifo_and_a_descriptor() {
    let script = "radixblk export disk file.qcow2
                  qemu-img check file.qcow2; qemu-img compare -f qcow2 file.qcow2 disk.raw
                  radixblk export disk - --format qcow2 | cmp - file.qcow2
                  mkfifo fifo.qcow2; radixblk export disk fifo.qcow2 & cmp fifo.qcow2 file.qcow2
                  wait $!
                  exec 3>held; radixblk export disk /dev/fd/3 --format qcow2
                  cmp /dev/fd/3 file.qcow2; cmp held file.qcow2";
    shell_at(&sample_server(), script).success();
}

#[test]
fn a_pipe_that_does_not_block_gets_all_of_it() {
    let server = sample_server();
    let (mut reader, writer) = io::pipe().unwrap();
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    let mut export = Process::spawn(server.command("export", &["-"]).stdout(writer));
    let mut received = Vec::new();
    reader.read_to_end(&mut received).unwrap();
    assert!(export.wait().success());
    assert_same(&received, &sample_disk());
}

#[test]
fn an_image_never_changes_its_format_unasked() {
    let server = sample_server();
    let make = "for name in a.qcow2 B.QCOW2 cloud.img; do qemu-img create -f qcow2 $name 1M; done
                qemu-img create -f vmdk d.vmdk 1M";
    shell_at(&server, make).success();
    for name in ["a.qcow2", "B.QCOW2"] {
        server.run("export", &[name]).success();
        shell_at(
            &server,
            &format!("qemu-img compare -f qcow2 {name} disk.raw"),
        )
        .success();
    }
    for (name, format) in [("cloud.img", "a qcow2 image"), ("d.vmdk", "a VMDK image")] {
        let before = fs::read(server.path(name)).unwrap();
        server.run("export", &[name]).failure(1, format);
        assert_holds(&server, name, &before);
        server.run("export", &[name, "--format=raw"]).success();
        assert_holds(&server, name, &sample_disk());
    }
}

#[test]
fn a_file_that_a_qemu_has_open_is_refused_untouched() {
    let server = sample_server();
    let make = "qemu-img create -f raw raw 1M; ln -s raw link
                qemu-img create -f qcow2 -b raw -F raw top.qcow2";
    shell_at(&server, make).success();
    for held in ["-f raw raw", "-r -f raw raw", "top.qcow2"] {
        let _qemu = hold_open(server.path(""), held);
        for destination in ["raw", "link", "- 1<>raw"] {
            let export = format!("radixblk export disk {destination}");
            shell_at(&server, &export).failure(1, "in use");
            assert_holds(&server, "raw", &[0; 1 << 20]);
        }
    }
    server.run("export", &["raw"]).success();
}

#[test]
fn the_servers_own_files_are_refused() {
    let options = ["--base=disk.raw", "--state=state", "--record=log"];
    let server = Server::start_in(folder(""), &options);
    for name in ["disk.raw", "state", "log"] {
        server.run("export", &[name]).failure(1, "in use");
    }
}

#[test]
fn links_lead_to_the_new_image() {
    let server = sample_server();
    let script = "echo old >one; ln one two; radixblk export disk one
                  test one -ef two; cmp two disk.raw
                  mkdir sub; ln -s ../absent sub/dangling; ln -s sub/dangling link
                  radixblk export disk link; test -L link; test -L sub/dangling; cmp absent disk.raw";
    shell_at(&server, script).success();
    assert!(fs::metadata(server.path("two")).unwrap().blocks() * 512 < 2 << 20);
}

#[test]
fn a_replaced_file_keeps_its_mode_and_attributes() {
    let server = sample_server();
    let path = server.path("image");
    shell_at(&server, "echo old >image; chmod 640 image").success();
    setxattr(&path, "user.origin", b"a label", XattrFlags::empty()).unwrap();
    let old = fs::File::open(&path).unwrap();
    server.run("export", &["image"]).success();
    let mut value = [0; 7];
    getxattr(&path, "user.origin", &mut value).unwrap();
    assert_eq!(&value, b"a label");
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o7777, 0o640);
    assert_eq!(io::read_to_string(old).unwrap(), "old\n");
}

#[test]
fn the_files_own_mode_decides_and_not_its_folders() {
    let server = sample_server();
    let make = "mkdir closed; echo old >closed/open; chmod 555 closed
                echo old >protected; chmod 444 protected";
    shell_at(&server, make).success();
    let export = |name| {
        shell_at(
            &server,
            &format!("{UNPRIVILEGED} radixblk export disk {name}"),
        )
    };
    export("protected").failure(1, "Permission denied");
    assert_holds(&server, "protected", b"old\n");
    export("closed/open").success();
    assert_holds(&server, "closed/open", &sample_disk());
    shell_at(&server, "chmod 755 closed").success();
}

#[test]
fn a_mounted_file_is_written_in_place_if_the_image_fits() {
    let server = sample_server();
    let script = "mkdir small; touch real roomy cramped
        unshare -Urm sh -ec '
            mount --bind real roomy; radixblk export disk roomy; cmp real disk.raw
            mount -t tmpfs -o size=64K none small; echo old >small/file
            mount --bind small/file cramped; radixblk export disk cramped || cat cramped'";
    let outcome = shell_at(&server, script);
    assert!(outcome.stderr.contains("No space left"), "{outcome:?}");
    assert_eq!(outcome.success(), "old\n");
}

#[test]
fn a_failed_export_leaves_a_linked_file_as_it_was() {
    let server = sample_server();
    shell_at(&server, "echo old >one; ln one two").success();
    server
        .run("export", &["one", "--from=typo"])
        .failure(1, "typo");
    assert_holds(&server, "two", b"old\n");
}

#[test]
fn what_cannot_take_an_image_is_refused() {
    let server = sample_server();
    shell_at(&server, "mkdir folder; ln -s loop loop").success();
    for (name, cause) in [
        ("folder", "Is a directory"),
        ("absent/", "No such file"),
        ("loop", "Too many levels"),
        (&"long".repeat(70), "too long"),
        ("/dev/full", "No space left"),
    ] {
        server.run("export", &[name]).failure(1, cause);
    }
    server.run("export", &["/dev/null"]).success();
}
