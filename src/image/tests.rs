//! Images that qemu-img and the compressors really write, whole and damaged.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::process::Command;

use rand_core::{RngCore, SeedableRng};
use tempfile::TempDir;

use super::*;

const SIZE: usize = 5 << 20;

/// A folder with `disk.raw`: noise, text, written zeros and holes.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        let file = File::create(folder.path("disk.raw")).unwrap();
        file.set_len(SIZE as u64).unwrap();
        let mut noise = vec![0; 70_000];
        rand_pcg::Pcg64::seed_from_u64(1).fill_bytes(&mut noise);
        file.write_all_at(&noise, (2 << 20) - 9000).unwrap();
        file.write_all_at(&b"text ".repeat(30_000), 8192).unwrap();
        file.write_all_at(&[0; 65536], 3 << 20).unwrap();
        file.write_all_at(b"end", SIZE as u64 - 3).unwrap();
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn shell(&self, script: &str) {
        let mut shell = Command::new("sh");
        let output = shell.args(["-ec", script]).current_dir(&self.0).output();
        let output = output.unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
    }

    fn runs(&self, name: &str, options: OpenOptions) -> Result<BTreeMap<u64, Vec<u8>>, Error> {
        let mut runs = BTreeMap::new();
        Image::open(&self.path(name), options)?.load(|offset, data| {
            runs.insert(offset, data.to_vec());
            Ok::<_, Error>(())
        })?;
        Ok(runs)
    }

    fn assert_loads_as_disk(&self, name: &str, options: OpenOptions) {
        let mut disk = vec![0; SIZE];
        for (offset, run) in self.runs(name, options).unwrap() {
            assert_eq!(offset % 4096, 0);
            assert!(run.chunks(4096).all(|page| page != [0; 4096]));
            disk[offset as usize..][..run.len()].copy_from_slice(&run);
        }
        assert!(disk == fs::read(self.path("disk.raw")).unwrap(), "{name}");
    }

    fn refusal(&self, name: &str, options: OpenOptions) -> String {
        self.runs(name, options).expect_err(name).to_string()
    }
}

const GUESS: OpenOptions = OpenOptions {
    format: None,
    follow_backing: false,
    force_share: false,
};
const FOLLOW: OpenOptions = OpenOptions {
    format: None,
    follow_backing: true,
    force_share: false,
};

#[test]
fn raw_and_every_kind_of_qcow2_load_without_zero_pages() {
    let folder = Folder::new();
    folder.assert_loads_as_disk("disk.raw", GUESS);
    for options in [
        "",
        "-c",
        "-o compat=0.10",
        "-o preallocation=metadata",
        "-o cluster_size=512",
        "-c -o cluster_size=512",
        "-c -o cluster_size=2M",
        "-c -o compression_type=zstd",
        "-o extended_l2=on",
    ] {
        folder.shell(&format!("qemu-img convert -O qcow2 {options} disk.raw q"));
        folder.assert_loads_as_disk("q", GUESS);
    }
}

#[test]
fn holes_of_huge_images_are_not_read() {
    let folder = Folder::new();
    folder.shell("truncate -s 1T huge; printf x >>huge; qemu-img create -f qcow2 empty 1P");
    let expected = BTreeMap::from([(1 << 40, b"x".to_vec())]);
    assert_eq!(folder.runs("huge", GUESS).unwrap(), expected);
    assert!(folder.runs("empty", GUESS).unwrap().is_empty());
}

#[test]
fn other_formats_are_refused_with_a_command_that_works() {
    let folder = Folder::new();
    let name = "it's $(a) disk";
    for make in [
        "qemu-img convert -O vmdk disk.raw x",
        "qemu-img convert -O vhdx disk.raw x",
        "qemu-img convert -O vdi disk.raw x",
        "qemu-img convert -O qed disk.raw x",
        "qemu-img convert -O qcow disk.raw x",
        "qemu-img convert -O vpc -o force_size,subformat=fixed disk.raw x",
        "gzip -1 <disk.raw >x",
        "xz -0 <disk.raw >x",
        "tar -cf x disk.raw",
    ] {
        folder.shell(make);
        fs::rename(folder.path("x"), folder.path(name)).unwrap();
        folder.shell(folder.refusal(name, GUESS).split('`').nth(1).unwrap());
        folder.assert_loads_as_disk(&format!("{name}.raw"), GUESS);
    }
}

#[test]
fn a_stated_format_turns_guessing_off() {
    let folder = Folder::new();
    let stated = |format| OpenOptions {
        format: Some(format),
        ..GUESS
    };
    fs::write(folder.path("z"), b"\x28\xb5\x2f\xfd...").unwrap();
    assert!(folder.refusal("z", GUESS).contains("zstd -dc"));
    assert_eq!(folder.runs("z", stated(Format::Raw)).unwrap()[&0].len(), 7);
    let refusal = folder.refusal("disk.raw", stated(Format::Qcow2));
    assert!(refusal.contains("no qcow2 header"));
}

#[test]
fn named_files_are_opened_only_on_request() {
    let folder = Folder::new();
    folder.shell(
        "qemu-img create -f qcow2 -b disk.raw -F raw middle
         qemu-img create -f qcow2 -b middle -F qcow2 top
         qemu-img convert -O qcow2 -o data_file=data disk.raw external
         qemu-img create -f qcow2 -u -b loop -F qcow2 looped 1M; mv looped loop
         qemu-img create -f qcow2 -u -b fifo -F raw piped 1M; mkfifo fifo",
    );
    for name in ["top", "external"] {
        let refusal = folder.refusal(name, GUESS);
        assert!(refusal.contains("--image-follow-backing"), "{refusal}");
        folder.assert_loads_as_disk(name, FOLLOW);
    }
    assert!(folder.refusal("loop", FOLLOW).contains("loops"));
    assert!(
        folder
            .refusal("piped", FOLLOW)
            .contains("fifo: it is neither")
    );
}

#[test]
fn a_qcow2_that_is_cut_short_is_refused() {
    let folder = Folder::new();
    for options in ["", "-c"] {
        folder.shell(&format!("qemu-img convert -O qcow2 {options} disk.raw q"));
        let whole = fs::read(folder.path("q")).unwrap();
        for len in (100..whole.len() - 1024).step_by(20_000) {
            fs::write(folder.path("cut"), &whole[..len]).unwrap();
            assert!(folder.refusal("cut", GUESS).contains("cut short"), "{len}");
        }
    }
}

#[test]
fn tables_that_repeat_themselves_are_refused() {
    let folder = Folder::new();
    folder.shell("qemu-img convert -O qcow2 disk.raw q; qemu-img resize q 1G");
    let whole = fs::read(folder.path("q")).unwrap();
    let offset_at = |at: usize| u32::from_be_bytes(whole[at + 4..at + 8].try_into().unwrap());
    let l1 = offset_at(40) as usize;
    for (table, entries) in [(l1, 2), (offset_at(l1) as usize, 8192)] {
        let mut image = whole.clone();
        image[table..][..entries * 8].copy_from_slice(&whole[table..][..8].repeat(entries));
        fs::write(folder.path("bomb"), image).unwrap();
        assert!(folder.refusal("bomb", GUESS).contains("many times"));
    }
}

#[test]
fn damaged_metadata_never_panics() {
    let folder = Folder::new();
    folder.shell("qemu-img convert -O qcow2 -c -o cluster_size=4k disk.raw q; truncate -s 20k q");
    let whole = fs::read(folder.path("q")).unwrap();
    let mut random = rand_pcg::Pcg64::seed_from_u64(2);
    for _ in 0..1000 {
        let mut image = whole.clone();
        for _ in 0..3 {
            let table = [0, 0, 3, 4][random.next_u32() as usize % 4] * 4096;
            image[table + 4 + random.next_u32() as usize % 120] = random.next_u32() as u8;
        }
        fs::write(folder.path("bad"), image).unwrap();
        if let Err(error) = folder.runs("bad", GUESS) {
            assert!(error.to_string().contains("bad: "));
        }
    }
}

impl Source for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn next_data(&self, offset: u64) -> Option<Range<u64>> {
        Some(offset.max(4096)..self.size())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.copy_from_slice(&self[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

#[test]
fn an_export_is_sparse_and_appears_whole_or_not_at_all() {
    let folder = Folder::new();
    let disk = fs::read(folder.path("disk.raw")).unwrap();
    let path = folder.path("out");
    fs::write(&path, "old").unwrap();
    for commit in [false, true] {
        let destination = Destination::create(&path).unwrap();
        write_raw(&disk, destination.file(), |_| Ok(())).unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"old");
        if commit {
            destination.commit().unwrap();
        }
        assert_eq!(fs::read_dir(&folder.0).unwrap().count(), 2);
    }
    assert!(fs::read(&path).unwrap() == disk);
    assert!(fs::metadata(&path).unwrap().blocks() * 512 < 300_000);
}

#[test]
fn an_export_to_a_pipe_spells_out_its_zeros() {
    let disk = fs::read(Folder::new().path("disk.raw")).unwrap();
    let (mut reader, writer) = io::pipe().unwrap();
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        let writer = File::from(std::os::fd::OwnedFd::from(writer));
        let disk = &disk;
        scope.spawn(move || write_raw(disk, &writer, |_| Ok(())).unwrap());
        reader.read_to_end(&mut received).unwrap();
    });
    assert!(received == disk);
}
