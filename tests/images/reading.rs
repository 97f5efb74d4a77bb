//! `--image`: what is read, what is refused, and whether the advice works.

use std::fs;

use tempfile::TempDir;

use crate::support::{Outcome, Server, assert_same};
use crate::{folder, hold_open, sample_disk, shell};

/// Loads an image, and writes what the server then holds to `out`.
fn load(folder: &TempDir, options: &str) -> Outcome {
    let script = format!("radixblk run --image {options} -- radixblk export {{}} out");
    shell(folder, &script)
}

#[track_caller]
fn assert_loads_the_sample(folder: &TempDir, options: &str) {
    load(folder, options).success();
    let out = fs::read(folder.path().join("out")).unwrap();
    assert_same(&out, &sample_disk());
}

#[test]
fn a_backing_file_must_have_the_format_that_is_declared() {
    let folder = folder(
        "echo a few lines >text
         qemu-img create -f qcow2 -u -b text -F qcow2 on-text 4M
         qemu-img create -f qcow2 -u -b disk.raw -F qcow2 on-raw 4M
         qemu-img create -f qcow2 -u -b disk.raw -F vhdx on-other 4M",
    );
    load(&folder, "on-text --image-follow-backing").failure(1, "text: it has no qcow2 header");
    load(&folder, "on-raw --image-follow-backing").failure(1, "raw: it has no qcow2 header");
    load(&folder, "on-other --image-follow-backing").failure(1, "the format \"vhdx\"");
}

#[test]
fn a_qcow2_without_its_last_bytes_is_refused_at_the_start() {
    for (options, missing) in [
        ("", 100),
        ("", 1),
        ("-o cluster_size=512", 100),
        ("-c", 600),
    ] {
        let script = format!(
            "seq 40000 >>disk.raw
             truncate -s %64K disk.raw; seq 30000 | head -c 65536 >>disk.raw
             qemu-img convert -O qcow2 {options} disk.raw cut; truncate -s -{missing} cut"
        );
        let folder = folder(&script);
        load(&folder, "cut").failure(1, "cut short");
        shell(&folder, "radixblk run --base cut -- true").failure(1, "cut short");
    }
}

#[test]
fn small_clusters_on_large_compressed_ones_load() {
    let folder = folder(
        "qemu-img convert -O qcow2 -c -o cluster_size=2M disk.raw below
         qemu-img create -f qcow2 -o cluster_size=512 -b below -F qcow2 top",
    );
    assert_loads_the_sample(&folder, "top --image-follow-backing");
}

#[test]
fn an_image_that_a_qemu_is_writing_is_copied_only_on_insistence() {
    let folder = folder(
        "qemu-img convert -O qcow2 disk.raw below
         qemu-img create -f qcow2 -b below -F qcow2 top",
    );
    for (held, image) in [("-f raw disk.raw", "disk.raw"), ("below", "top")] {
        let options = format!("{image} --image-follow-backing");
        let writer = hold_open(&folder, held);
        load(&folder, &options).failure(1, "--image-force-share");
        assert_loads_the_sample(&folder, &format!("{options} --image-force-share"));
        drop(writer);
        let _reader = hold_open(&folder, &format!("-r {held}"));
        assert_loads_the_sample(&folder, &options);
    }
}

#[test]
fn a_loaded_image_is_free_for_a_qemu_and_still_does_not_stop_a_restart() {
    let options = ["--image", "disk.raw", "--state", "state"];
    let mut server = Server::start_in(folder(""), &options);
    server.connect().write(0, &[7; 512]).unwrap();
    let _writer = hold_open(server.path(""), "-f raw disk.raw");
    server.restart();
    assert_same(&server.connect().read(0, 512).unwrap(), &[7; 512]);
}

#[test]
fn the_advice_for_what_only_qemu_reads_gives_the_whole_chain() {
    for below in [
        "-b below.vmdk -F vmdk",
        r#"-b 'json:{"file":{"driver":"file","filename":"disk.raw"}}' -F raw"#,
    ] {
        let folder = folder(&format!(
            "qemu-img convert -O vmdk disk.raw below.vmdk
             qemu-img create -f qcow2 {below} middle
             qemu-img create -f qcow2 -b middle -F qcow2 ./a:top
             qemu-io -c 'write -P 7 0 512' ./a:top"
        ));
        let refusal = load(&folder, "a:top --image-follow-backing").stderr;
        shell(&folder, refusal.split('`').nth(1).unwrap()).success();
        let mut expected = sample_disk();
        expected[..512].fill(7);
        assert_same(
            &fs::read(folder.path().join("a:top.raw")).unwrap(),
            &expected,
        );
    }
}

#[test]
fn packed_and_foreign_files_are_not_taken_for_raw() {
    for (make, format) in [
        ("xz -0 --format=lzma <disk.raw", "lzma"),
        ("printf '\\002\\041\\114\\030....'", "lz4"),
        ("printf '\\133\\052\\115\\030\\0\\0\\0\\0'", "zstd"),
        ("printf '# by hand\\n\\nversion=1\\nCID=1\\n'", "VMDK"),
        ("printf 'LUKS\\272\\276\\0\\1'", "LUKS"),
        ("echo '<!DOCTYPE html><title>404</title>'", "web page"),
        ("echo version https://git-lfs.github.com/spec/v1", "Git LFS"),
    ] {
        let folder = folder(&format!("{make} >file"));
        load(&folder, "file").failure(1, format);
        load(&folder, "file --image-format raw").success();
    }
}

#[test]
fn a_state_file_says_when_it_began_with_another_image() {
    let folder = folder(
        "cp disk.raw same.raw; cp disk.raw other.raw
         printf x | dd of=other.raw bs=1 seek=2000000 conv=notrunc",
    );
    let resume = |image| load(&folder, &format!("{image} --state state --log-level warn")).stderr;
    assert!(!resume("disk.raw").contains("not loaded"));
    assert!(!resume("same.raw").contains("not loaded"));
    let log = resume("other.raw");
    assert!(log.contains("--image other.raw is not loaded"), "{log}");
    assert!(log.contains("began with another image"), "{log}");
}

#[test]
fn a_data_file_is_looked_for_where_qemu_looks_and_beside_the_image() {
    let folder =
        folder("mkdir sub; qemu-img convert -O qcow2 -o data_file=data disk.raw sub/image");
    assert_loads_the_sample(&folder, "sub/image --image-follow-backing");
    shell(&folder, "cp data sub/").success();
    load(&folder, "sub/image --image-follow-backing").failure(1, "another beside the image");
    shell(&folder, "rm data").success();
    assert_loads_the_sample(&folder, "sub/image --image-follow-backing");
}
