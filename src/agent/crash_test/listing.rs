//! Lists a folder: every name, with what a check could learn of it apart from its times.

use std::collections::HashSet;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::hash::SipHash13;
use super::untouched::{self, Untouched};
use crate::port::Sender;
use crate::protocol::ToHost;
use crate::protocol::changes::Attributes;
use crate::protocol::printable::{path_from, printable};
use crate::protocol::steps::{Entry, EntryKind};
use crate::{Context, sys};

const PAGE_SIZE: u64 = 4096;
const BUFFER_SIZE: usize = 128 << 10;
const O_NOATIME: i32 = 0o1_000_000;
/// So many entries fit one message, however long their paths are.
const ENTRIES_AT_ONCE: usize = 32;
/// A long listing tells the host so often that the kernel does not hang.
const SIGN_OF_LIFE: Duration = Duration::from_secs(5);

/// A path, and the inode that its folder lists for it.
type Name = (PathBuf, u64);

pub struct Files {
    /// Equal for two folders that differ at most in times and inode numbers.
    pub digest: u64,
    entries: Vec<Entry>,
}

impl Files {
    fn new(entries: Vec<Entry>) -> Self {
        let mut digest = SipHash13::new();
        for entry in &entries {
            digest.add_counted(entry.path.as_bytes());
            for number in [entry.size, entry.contents, entry.attributes] {
                digest.add_number(number);
            }
        }
        let digest = digest.finish();
        Self { digest, entries }
    }

    /// Returns the digest.
    pub fn send(&self, host: &Sender) -> u64 {
        for entries in self.entries.chunks(ENTRIES_AT_ONCE).map(<[Entry]>::to_vec) {
            host.send(&ToHost::Entries { entries });
        }
        self.digest
    }
}

struct Reader<'a> {
    root: &'a Path,
    buffer: Vec<u8>,
    host: &'a Sender,
    last_sign: Instant,
}

/// Lists the folder as the set-up has left it, and remembers all of it.
pub fn list_set_up(root: &Path, host: &Sender) -> io::Result<(Files, Untouched)> {
    let (mut reader, mut untouched) = (Reader::new(root, host), Untouched::default());
    let (mut entries, device) = (Vec::new(), fs::metadata(root)?.dev());
    walk(root, |path, file| {
        let entry = entries.push_mut(reader.read(path, file)?);
        // The subvolumes of btrfs use the same inode numbers, so one could pass for another.
        if file.dev() == device {
            untouched.add(path, file, entry);
        }
        Ok(())
    })?;
    // The workload's first change must have a later time.
    sleep(untouched::TICK);
    Ok((Files::new(entries), untouched))
}

/// Lists the folder after a run. It reads only what that has touched, and forgets that.
pub fn list_after_run(root: &Path, untouched: &mut Untouched, host: &Sender) -> io::Result<Files> {
    let (mut reader, so_far) = (Reader::new(root, host), std::mem::take(untouched));
    let mut entries = Vec::new();
    walk(root, |path, file| {
        reader.give_sign_of_life();
        match so_far.get(path, file) {
            Some(entry) => {
                untouched.add(path, file, entry);
                entries.push_mut(entry.clone()).is_untouched = true;
            }
            None => entries.push(reader.read(path, file)?),
        }
        Ok(())
    })?;
    Ok(Files::new(entries))
}

/// Lists a crash state. Of the `untouched` paths, each with its inode, it only sees that they are there.
pub fn list_state(root: &Path, untouched: &[(String, u64)], host: &Sender) -> io::Result<Files> {
    let place = |(path, inode): &(String, u64)| (root.join(path_from(path)), *inode);
    let untouched: HashSet<Name> = untouched.iter().map(place).collect();
    let (mut reader, mut entries, mut unread) = (Reader::new(root, host), Vec::new(), Vec::new());
    let is_wanted = |name: &Name| {
        let is_untouched = untouched.contains(name);
        unread.extend(is_untouched.then(|| Entry {
            path: path_below(root, &name.0),
            is_untouched,
            ..Entry::default()
        }));
        !is_untouched
    };
    walk_where(root, is_wanted, |path, file| {
        entries.push(reader.read(path, file)?);
        Ok(())
    })?;
    entries.append(&mut unread);
    Ok(Files::new(entries))
}

/// Visits all that is below `root`, in the order of the names. An error names its path.
pub fn walk(root: &Path, visit: impl FnMut(&Path, &Metadata) -> io::Result<()>) -> io::Result<()> {
    walk_where(root, |_| true, visit)
}

/// The same, but it leaves out each name that is not wanted, with all below it.
fn walk_where(
    root: &Path,
    mut is_wanted: impl FnMut(&Name) -> bool,
    mut visit: impl FnMut(&Path, &Metadata) -> io::Result<()>,
) -> io::Result<()> {
    let mut unvisited = names_in(root).context(root.display())?;
    while let Some(name) = unvisited.pop() {
        if !is_wanted(&name) {
            continue;
        }
        let path = name.0;
        let visited = fs::symlink_metadata(&path).and_then(|metadata| {
            if metadata.is_dir() {
                unvisited.extend(names_in(&path)?);
            }
            visit(&path, &metadata)
        });
        visited.context(path.strip_prefix(root).unwrap_or(&path).display())?;
    }
    Ok(())
}

/// From the last to the first.
fn names_in(folder: &Path) -> io::Result<Vec<Name>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder)? {
        names.push(entry.map(|entry| (entry.path(), entry.ino()))?);
    }
    names.sort_unstable_by(|a, b| b.0.as_os_str().cmp(a.0.as_os_str()));
    Ok(names)
}

fn path_below(root: &Path, path: &Path) -> String {
    printable(path.strip_prefix(root).unwrap_or(path))
}

pub fn attributes_of(path: &Path, file: &Metadata) -> io::Result<Attributes> {
    Ok(Attributes {
        mode: file.mode().into(),
        user: file.uid().into(),
        group: file.gid().into(),
        extended: sys::extended_attributes(path)?,
    })
}

fn hash_attributes(path: &Path, file: &Metadata) -> io::Result<u64> {
    let (mut hash, own) = (SipHash13::new(), attributes_of(path, file)?);
    let links = if file.is_dir() { 0 } else { file.nlink() };
    for number in [own.mode, own.user, own.group, links, file.rdev()] {
        hash.add_number(number);
    }
    for (name, value) in own.extended {
        hash.add_counted(&name);
        hash.add_counted(&value);
    }
    Ok(hash.finish())
}

impl<'a> Reader<'a> {
    fn new(root: &'a Path, host: &'a Sender) -> Self {
        Self {
            root,
            buffer: Vec::new(),
            host,
            last_sign: Instant::now(),
        }
    }

    fn read(&mut self, path: &Path, metadata: &Metadata) -> io::Result<Entry> {
        self.give_sign_of_life();
        let mut entry = Entry {
            path: path_below(self.root, path),
            kind: EntryKind::Special,
            inode: metadata.ino(),
            size: metadata.len(),
            zeros_at_end: Some(0),
            attributes: hash_attributes(path, metadata)?,
            ..Entry::default()
        };
        if metadata.is_dir() {
            (entry.kind, entry.size) = (EntryKind::Folder, 0);
        } else if metadata.is_file() {
            entry.kind = EntryKind::File;
            self.read_contents(path, &mut entry)?;
        } else if metadata.is_symlink() {
            let mut hash = SipHash13::new();
            hash.add_counted(fs::read_link(path)?.as_os_str().as_bytes());
            (entry.kind, entry.contents) = (EntryKind::Symlink, hash.finish());
        }
        Ok(entry)
    }

    fn give_sign_of_life(&mut self) {
        if self.last_sign.elapsed() > SIGN_OF_LIFE {
            let entries = Vec::new();
            self.host.send(&ToHost::Entries { entries });
            self.last_sign = Instant::now();
        }
    }

    /// Hashes each page that is not all zeros, with its offset. Holes are skipped, so a huge
    /// sparse file costs only its data.
    fn read_contents(&mut self, path: &Path, entry: &mut Entry) -> io::Result<()> {
        let mut options = File::options();
        let file = options.read(true).custom_flags(O_NOATIME).open(path)?;
        let (size, mut offset, mut hash) = (entry.size, 0, SipHash13::new());
        (entry.zeros, entry.zeros_at_end) = (size, Some(size));
        while offset < size
            && let Some(data) = sys::next_data(&file, offset)?
        {
            offset = data.start - data.start % PAGE_SIZE;
            let end = data.end.next_multiple_of(PAGE_SIZE).min(size);
            while offset < end {
                self.give_sign_of_life();
                let len = BUFFER_SIZE.min((end - offset) as usize);
                self.buffer.resize(self.buffer.len().max(len), 0);
                let part = &mut self.buffer[..len];
                file.read_exact_at(part, offset)?;
                let mut last_page = None;
                for page in part.chunks(PAGE_SIZE as usize) {
                    if page != &[0; PAGE_SIZE as usize][..page.len()] {
                        hash.add_number(offset);
                        hash.add(page);
                        entry.zeros -= page.len() as u64;
                        last_page = Some((offset, page));
                    }
                    offset += page.len() as u64;
                }
                if let Some((start, page)) = last_page {
                    let last = page.iter().rposition(|&byte| byte != 0).unwrap_or(0);
                    entry.zeros_at_end = Some(size - (start + last as u64 + 1));
                }
            }
        }
        entry.contents = hash.finish();
        Ok(())
    }
}
