//! An image file that tests make, edit and hand to the two programs.
//!
//! It finds blocks by their headers and not by the layout, so it shares only the structures
//! with the code under test.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;
use zerocopy::{FromBytes, IntoBytes};

use crate::folder;
use crate::format::*;
use crate::support::{MIB, Outcome};

pub const UUID: &str = "00010203-0405-0607-0809-0a0b0c0d0e0f";

pub struct Image {
    folder: TempDir,
}

impl Image {
    pub fn blank(size: u64) -> Self {
        let image = Self::holding(&[]);
        image.file().set_len(size).unwrap();
        image
    }

    pub fn holding(bytes: &[u8]) -> Self {
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let image = Self { folder };
        fs::write(image.path(), bytes).unwrap();
        image
    }

    /// 1 MiB that hold a copy of `source`.
    pub fn of(source: &Path) -> Self {
        let image = Self::blank(MIB);
        image
            .mkfs(&["-U", UUID, "-d", source.to_str().unwrap()])
            .success();
        image
    }

    /// A copy of [`folder::varied`].
    pub fn varied() -> Self {
        static BYTES: LazyLock<Vec<u8>> =
            LazyLock::new(|| Image::of(folder::varied().path()).bytes());
        Self::holding(&BYTES)
    }

    pub fn path(&self) -> PathBuf {
        self.beside("image")
    }

    pub fn beside(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn file(&self) -> File {
        File::options()
            .read(true)
            .write(true)
            .open(self.path())
            .unwrap()
    }

    pub fn bytes(&self) -> Vec<u8> {
        fs::read(self.path()).unwrap()
    }

    pub fn mkfs(&self, options: &[&str]) -> Outcome {
        self.run(env!("CARGO_BIN_EXE_mkfs-tinyfs"), options)
    }

    pub fn fsck(&self, options: &[&str]) -> Outcome {
        self.run(env!("CARGO_BIN_EXE_fsck-tinyfs"), options)
    }

    fn run(&self, program: &str, options: &[&str]) -> Outcome {
        let mut command = Command::new(program);
        Outcome::of(command.args(options).arg("image").current_dir(&self.folder))
    }

    /// Extracts a clean image, and returns the folder.
    #[track_caller]
    pub fn extract(&self) -> PathBuf {
        let folder = tempfile::tempdir_in(&self.folder).unwrap().keep();
        self.fsck(&["--extract", folder.to_str().unwrap()])
            .success();
        folder
    }

    /// Asserts that fsck reports `words` without writing, mends the image, and then finds it clean.
    #[track_caller]
    pub fn assert_mended(&self, words: &str) {
        let before = self.bytes();
        for (option, status) in [("-n", 4), ("-y", 1)] {
            assert!(self.bytes() == before, "-n wrote to the image");
            let outcome = self.fsck(&[option]);
            assert_eq!(outcome.code, Some(status), "{words}: {outcome:?}");
            assert!(
                outcome.stdout.contains(words),
                "no {words:?} in {outcome:?}"
            );
        }
        self.fsck(&["-n"]).success();
    }

    pub fn read(&self, number: u64) -> Block {
        let mut bytes = [0; BLOCK_SIZE as usize];
        self.file()
            .read_exact_at(&mut bytes, number * BLOCK_SIZE)
            .unwrap();
        zerocopy::transmute!(bytes)
    }

    pub fn write(&self, number: u64, block: &Block) {
        self.file()
            .write_all_at(block.as_bytes(), number * BLOCK_SIZE)
            .unwrap();
    }

    /// The numbers of the sound blocks of one kind.
    pub fn find(&self, kind: [u8; 4]) -> Vec<u64> {
        let bytes = self.bytes();
        let blocks = (0..).zip(<[Block]>::ref_from_bytes(&bytes).unwrap());
        let found = blocks.filter(|(number, block)| block.is_sound(kind, *number));
        found.map(|(number, _)| number).collect()
    }

    /// Changes a block's body and makes its checksum right again.
    pub fn edit<T>(&self, number: u64, change: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut block = self.read(number);
        let result = change(&mut block.body);
        block.seal();
        self.write(number, &block);
        result
    }

    pub fn superblock<T>(&self, change: impl FnOnce(&mut Superblock) -> T) -> T {
        self.edit(0, |body| {
            change(Superblock::mut_from_prefix(body).unwrap().0)
        })
    }

    pub fn inode<T>(&self, number: u32, change: impl FnOnce(&mut Inode) -> T) -> T {
        let index = number as usize - 1;
        let home = self.find(KIND_INODES)[index / INODES_PER_BLOCK as usize];
        self.edit(home, |body| {
            let inodes = <[Inode]>::mut_from_bytes(body).unwrap();
            change(&mut inodes[index % INODES_PER_BLOCK as usize])
        })
    }

    /// The root of an inode's tree.
    pub fn root<T>(&self, number: u32, change: impl FnOnce(NodeView) -> T) -> T {
        self.inode(number, |inode| change(NodeView(&mut inode.root)))
    }

    /// The block of the first node of an inode at `level`.
    pub fn node_of(&self, owner: u32, level: u16) -> u64 {
        let is_it = |&number: &u64| {
            let node: Node = self.read(number).parse();
            node.owner == owner && node.level == level
        };
        self.find(KIND_NODE).into_iter().find(is_it).unwrap()
    }

    pub fn node<T>(&self, owner: u32, level: u16, change: impl FnOnce(NodeView) -> T) -> T {
        self.edit(self.node_of(owner, level), |body| change(NodeView(body)))
    }

    /// The first extent of a small file.
    pub fn extent<T>(&self, number: u32, change: impl FnOnce(&mut Extent) -> T) -> T {
        self.root(number, |root| {
            change(Extent::mut_from_bytes(root.value(0)).unwrap())
        })
    }

    /// The entry and name of a member of a small directory.
    pub fn entry(&self, directory: u32, name: &str, change: impl FnOnce(&mut Entry, &mut [u8])) {
        self.root(directory, |root| {
            let count = usize::from(Node::read_from_prefix(root.0).unwrap().0.count);
            let is_it = |&index: &usize| NodeView(root.0).value(index)[5..] == *name.as_bytes();
            let index = (0..count).find(is_it).unwrap();
            let (entry, name) = Entry::mut_from_prefix(root.value(index)).unwrap();
            change(entry, name);
        });
    }
}

/// The bytes of one tree node.
pub struct NodeView<'a>(&'a mut [u8]);

impl<'a> NodeView<'a> {
    pub fn header(self) -> &'a mut Node {
        Node::mut_from_prefix(self.0).unwrap().0
    }

    pub fn slot(self, index: usize) -> &'a mut Slot {
        let slots = &mut self.0[size_of::<Node>()..];
        &mut <[Slot]>::mut_from_prefix(slots).unwrap().0[index]
    }

    pub fn value(self, index: usize) -> &'a mut [u8] {
        let size = self.0.len();
        let mut start = |index| size - usize::from(NodeView(self.0).slot(index).offset);
        let range = start(index)..index.checked_sub(1).map_or(size, start);
        &mut self.0[range]
    }
}
