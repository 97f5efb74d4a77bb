//! Images on their way through a server: `--image` in, `export` out, and qemu-img as the judge.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use tempfile::TempDir;

use crate::recording::shell;
use crate::support::{MIB, Outcome, Server, assert_same, pattern, radixblk};

/// A folder with `disk.raw`, and `image` made from it by `qemu-img convert OPTIONS`.
fn folder_with_image(options: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let raw = File::create(folder.path().join("disk.raw")).unwrap();
    raw.write_all_at(&pattern(1, 300_000), 777).unwrap();
    raw.write_all_at(&b"text".repeat(99_999), 5 * MIB).unwrap();
    raw.write_all_at(&vec![0; 4 * MIB as usize], 8 * MIB)
        .unwrap();
    raw.write_all_at(b"end", 64 * MIB + 509).unwrap();
    let mut convert = Command::new("qemu-img");
    convert.arg("convert").args(options.split(' '));
    Outcome::of(convert.args(["disk.raw", "image"]).current_dir(&folder)).success();
    folder
}

#[test]
fn an_export_equals_the_image_that_was_loaded() {
    for options in ["-O raw -S 0", "-O qcow2", "-O qcow2 -c"] {
        let folder = folder_with_image(options);
        let before = fs::read(folder.path().join("image")).unwrap();
        let server = Server::start_in(folder, &["--image", "image"]);
        server.run("export", &["out"]).success();
        shell(
            &server,
            "qemu-img compare -F raw image out; cmp disk.raw out",
        )
        .success();
        shell(&server, r#""$RADIXBLK" export disk - | cmp - disk.raw"#).success();
        assert!(fs::metadata(server.path("out")).unwrap().blocks() * 512 < MIB);

        server.connect().write(0, &[1; 512]).unwrap();
        server.run("export", &["out"]).success();
        assert_eq!(shell(&server, "qemu-img compare image out").code, Some(1));
        assert_same(&fs::read(server.path("image")).unwrap(), &before);
    }
}

#[test]
fn the_disk_may_be_larger_than_its_image() {
    let options = ["--image", "image", "--size", "1T"];
    let server = Server::start_in(folder_with_image("-O qcow2"), &options);
    server.run("export", &["out"]).success();
    assert_eq!(fs::metadata(server.path("out")).unwrap().len(), 1 << 40);
    shell(&server, "qemu-img compare image out").success();
}

#[test]
fn a_foreign_image_is_served_only_when_called_raw() {
    let folder = folder_with_image("-O vmdk");
    let mut serve = radixblk();
    serve.args(["--socket-path", "disk", "--image", "image"]);
    Outcome::of(serve.current_dir(&folder)).failure(1, "qemu-img convert -f vmdk");
    let server = Server::start_in(folder, &["--image", "image", "--image-format", "raw"]);
    assert!(server.connect().read(0, 512).unwrap().starts_with(b"KDMV"));
}

#[test]
fn an_export_whose_reader_leaves_fails_and_the_server_lives() {
    let server = Server::start_in(folder_with_image("-O qcow2"), &["--image", "image"]);
    let script = r#"{ "$RADIXBLK" export disk - || echo $? >status; } | head -c 1 >/dev/null"#;
    shell(&server, script).success();
    assert_eq!(fs::read(server.path("status")).unwrap(), b"1\n");
    server.run("export", &["out"]).success();
}
