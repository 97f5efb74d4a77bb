//! Chains of images that QEMU's own tools make from a seed.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;

use crate::support::{MIB, pattern};

pub struct Dice(Pcg64);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Pcg64::seed_from_u64(seed))
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.0.next_u64() % limit
    }

    pub fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// The offset and length of some sectors of a disk. Short and aligned ranges are common.
    pub fn range(&mut self, size: u64) -> (u64, u64) {
        let unit = self.pick(&[512, 512, 4096, 65536]);
        let offset = self.below(size.div_ceil(unit)) * unit;
        let most = self.pick(&[1024, 8192, 100_000, 100_000, size]);
        let len = (1 + self.below(most)).next_multiple_of(unit);
        (offset, len.min(size - offset))
    }
}

/// An image and the files below it.
pub struct Chain {
    pub top: PathBuf,
    /// The files in which a cut loses data. A raw image that is cut is just a smaller one.
    pub structured_files: Vec<PathBuf>,
    /// A backing file is named in a way that only QEMU understands.
    pub needs_qemu: bool,
    format: &'static str,
}

impl Chain {
    /// `for_qemu_only` allows chains that radixblk must refuse.
    pub fn generate(dice: &mut Dice, folder: &Path, for_qemu_only: bool) -> Self {
        // Half of it compresses, and its length is no multiple of a sector.
        let noise = pattern(dice.below(1000), 70_001);
        let letters = noise
            .iter()
            .enumerate()
            .map(|(at, &byte)| match at / 9000 % 2 {
                0 => b'a' + byte % 2,
                _ => byte % 128,
            });
        fs::write(folder.join("source"), letters.collect::<Vec<_>>()).unwrap();
        let mut chain = dice.one_in(3).then(|| Self::raw(dice, folder));
        let overlays = dice.below(3) + u64::from(chain.is_none());
        for depth in 0..overlays {
            chain = Some(Self::qcow2(dice, folder, depth, chain, for_qemu_only));
        }
        chain.unwrap()
    }

    fn raw(dice: &mut Dice, folder: &Path) -> Self {
        let size = disk_size(dice);
        let top = folder.join("bottom.raw");
        let mut bytes = vec![0; size as usize];
        for _ in 0..4 {
            let (offset, len) = dice.range(size);
            let data = pattern(dice.below(1000), len as usize);
            bytes[offset as usize..][..len as usize].copy_from_slice(&data);
        }
        fs::write(&top, &bytes[..(size - dice.pick(&[0, 0, 1, 300])) as usize]).unwrap();
        Self {
            top,
            structured_files: Vec::new(),
            needs_qemu: false,
            format: "raw",
        }
    }

    fn qcow2(
        dice: &mut Dice,
        folder: &Path,
        depth: u64,
        below: Option<Self>,
        for_qemu_only: bool,
    ) -> Self {
        let own_folder = folder.join(dice.pick(&[".", ".", "sub", "sub/a folder"]));
        fs::create_dir_all(&own_folder).unwrap();
        let stem: &[u8] = dice.pick(&[&b"image"[..], b"it's, $a", b"a:b", b"\xe9t\xc3\xa9"]);
        let name = [stem, depth.to_string().as_bytes()].concat();
        let top = own_folder.join(OsStr::from_bytes(&name));
        let data_file = folder.join(format!("data{depth}"));
        let shape = Shape::choose(dice, below.is_some(), &data_file);

        let mut create = tool("qemu-img", folder);
        create.args(["create", "-f", "qcow2", "-o", &shape.options]);
        let (mut structured_files, mut needs_qemu) = (vec![top.clone()], false);
        if let Some(below) = below {
            let name = below.name_from(dice, &own_folder, folder, for_qemu_only);
            needs_qemu = below.needs_qemu || name.as_bytes().starts_with(b"json:");
            create.arg("-b").arg(name).args(["-F", below.format]);
            structured_files.extend(below.structured_files);
        }
        succeed(create.arg(&top).arg(shape.size.to_string()));
        shape.fill(dice, &top, folder);
        if shape.has_data_file {
            structured_files.push(data_file);
        }
        if dice.one_in(5) {
            forget_backing_format(&top);
        }
        Self {
            top,
            structured_files,
            needs_qemu,
            format: "qcow2",
        }
    }

    /// One of the names by which an overlay in the folder `from` can find this image.
    fn name_from(&self, dice: &mut Dice, from: &Path, root: &Path, or_json: bool) -> OsString {
        let join = |start: &str, path: &Path| [start.as_ref(), path.as_os_str()].join("".as_ref());
        let depth = from.components().count() - root.components().count();
        let relative = self.top.strip_prefix(root).unwrap();
        match dice.below(10) {
            0..=1 => self.top.clone().into(),
            2 => join("file:", &self.top),
            3 if or_json && self.top.to_str().is_some() => {
                let file = serde_json::json!({"driver": "file", "filename": self.top});
                format!("json:{}", serde_json::json!({ "file": file })).into()
            }
            _ if depth == 0 && !relative.as_os_str().as_bytes().contains(&b':') => relative.into(),
            _ => join(&format!("./{}", "../".repeat(depth)), relative),
        }
    }

    /// The disk as qemu-img reads it, if it can.
    pub fn contents(&self, folder: &Path) -> Option<Vec<u8>> {
        let mut convert = tool("qemu-img", folder);
        convert.args(["convert", "-f", self.format, "-O", "raw"]);
        let output = convert.arg(&self.top).arg("expected").output().unwrap();
        let read = || fs::read(folder.join("expected")).unwrap();
        output.status.success().then(read)
    }
}

/// The options of one qcow2 file.
struct Shape {
    size: u64,
    cluster: u64,
    options: String,
    has_data_file: bool,
    can_compress: bool,
}

impl Shape {
    fn choose(dice: &mut Dice, has_backing: bool, data_file: &Path) -> Self {
        let cluster = 1 << dice.pick(&[9, 9, 10, 11, 12, 13, 14, 15, 16, 16, 16, 17, 19, 21]);
        let mut options = format!("cluster_size={cluster}");
        let (mut has_data_file, mut has_subclusters) = (false, false);
        if dice.one_in(4) {
            options += ",compat=0.10";
        } else {
            options += &format!(",refcount_bits={}", dice.pick(&[16, 16, 4, 8, 64]));
            options += dice.pick(&["", "", ",compression_type=zstd", ",lazy_refcounts=on"]);
            has_subclusters = cluster >= 16384 && dice.one_in(3);
            has_data_file = dice.one_in(10);
        }
        if has_subclusters {
            options += ",extended_l2=on";
        }
        if has_data_file {
            options += &format!(",data_file={}", data_file.display());
        }
        let preallocated = (!has_backing || has_subclusters) && dice.one_in(6);
        if preallocated {
            options += ",preallocation=metadata";
        }
        Self {
            size: disk_size(dice),
            cluster,
            options,
            has_data_file,
            can_compress: !has_data_file && !preallocated,
        }
    }

    fn fill(&self, dice: &mut Dice, image: &Path, folder: &Path) {
        let mut commands = Vec::new();
        if self.can_compress && dice.one_in(2) {
            let mut offset = dice.below(self.size.div_ceil(self.cluster)) * self.cluster;
            for _ in 0..1 + dice.below(6) {
                let len = (self.cluster * (1 + dice.below(2))).min(self.size - offset);
                if len > 0 {
                    commands.push(format!("write -c -s source {offset} {len}"));
                }
                offset = self.size.min(offset + len + self.cluster * dice.below(2));
            }
        }
        let has_snapshot = !self.has_data_file && dice.one_in(8);
        for round in 0..1 + u8::from(has_snapshot) {
            for _ in 0..dice.below(7) {
                let write = "write -s source";
                let verb = dice.pick(&[write, write, write, "write -z", "write -z -u", "discard"]);
                let (offset, len) = dice.range(self.size);
                commands.push(format!("{verb} {offset} {len}"));
            }
            let mut io = tool("qemu-io", folder);
            io.args(["-f", "qcow2", "-t", "unsafe", "-d", "unmap", "-c", "length"]);
            for command in commands.drain(..) {
                io.arg("-c").arg(command);
            }
            succeed(io.arg(image));
            if has_snapshot && round == 0 {
                succeed(
                    tool("qemu-img", folder)
                        .args(["snapshot", "-c", "s"])
                        .arg(image),
                );
            }
        }
    }
}

fn disk_size(dice: &mut Dice) -> u64 {
    let unit = dice.pick(&[512, 4096, 65536]);
    let most = dice.pick(&[MIB / 8, MIB, MIB, 5 * MIB]);
    (1 + dice.below(most / unit)) * unit
}

/// Older tools did not state it. The header's extension becomes one of an unknown kind.
fn forget_backing_format(image: &Path) {
    let mut bytes = fs::read(image).unwrap();
    let is_kind = |word: &[u8]| word == 0xe279_2aca_u32.to_be_bytes();
    if let Some(at) = bytes[..128].windows(4).position(is_kind) {
        bytes[at] = 1;
        fs::write(image, bytes).unwrap();
    }
}

fn tool(name: &str, folder: &Path) -> Command {
    let mut command = Command::new(name);
    command.current_dir(folder);
    command
}

fn succeed(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
}
