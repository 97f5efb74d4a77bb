//! Tells the host what each call has done to the folder, with the bytes, so that it can make the
//! states of the model.
//!
//! The results are read from the files, and not from the calls' arguments. So it does not matter
//! whether bytes came by `write`, by a clone or through a mapping. Calls run one at a time for this.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::decode::Decoded;
use super::listing::{attributes_of, walk};
use super::shadow::Shadow;
use crate::port::Sender;
use crate::protocol::ToHost;
use crate::protocol::changes::{Attributes, Change, MAX_BYTES, Naming, NodeKind, PAGE, Piece, TOP};
use crate::protocol::printable::{path_from, printable};
use crate::protocol::trace::{CallKind, UNNAMED};
use crate::sys;

/// The inode at the top of each subvolume of btrfs.
const SUBVOLUME_INODE: u64 = 256;
const BYTES_AT_ONCE: u64 = 128 << 10;
const CHANGES_AT_ONCE: usize = 8;

pub struct Mirror<'a> {
    host: &'a Sender,
    top: PathBuf,
    is_btrfs: bool,
    /// By device and inode.
    nodes: HashMap<(u64, u64), u64>,
    last_node: u64,
    /// The names whose meaning the host knows, each with its folder.
    names: HashSet<(u64, String)>,
    /// Those of the call that is yet to be told.
    changes: Vec<Change>,
    data_length: u64,
    /// How many more bytes may be written or mapped.
    room: u64,
    /// The files that can change without a call, by their nodes.
    mapped: BTreeMap<u64, Shadow>,
    /// What the calls under way may change, as it was before. The contents go by inodes.
    old_contents: HashMap<u64, Shadow>,
    old_attributes: Option<Attributes>,
}

impl<'a> Mirror<'a> {
    pub fn new(top: &Path, is_btrfs: bool, host: &'a Sender) -> io::Result<Self> {
        Ok(Self {
            host,
            top: top.into(),
            is_btrfs,
            nodes: HashMap::from([(identity(&fs::metadata(top)?), TOP)]),
            last_node: TOP,
            names: HashSet::new(),
            changes: Vec::new(),
            data_length: 0,
            room: MAX_BYTES,
            mapped: BTreeMap::new(),
            old_contents: HashMap::new(),
            old_attributes: None,
        })
    }

    /// Notes what a call that is about to begin will find.
    pub fn before(&mut self, decoded: &Decoded) -> io::Result<()> {
        let call = &decoded.call;
        let link = decoded.link.as_ref();
        if link.is_none_or(|link| self.node_at(link).is_err()) {
            for path in [Some(&call.path), call.to.as_ref()].into_iter().flatten() {
                self.find(&path_from(path));
            }
        }
        match call.operation {
            CallKind::Allocate => {
                let old = Shadow::of(self.open(decoded)?)?;
                self.old_contents.insert(call.inode, old);
            }
            CallKind::Attributes => self.old_attributes = self.attributes(decoded).ok(),
            _ => {}
        }
        Ok(())
    }

    /// Notes what a call that has succeeded has done.
    pub fn after(&mut self, decoded: &Decoded) -> io::Result<()> {
        let (call, range) = (&decoded.call, decoded.call.range());
        match call.operation {
            CallKind::Create => return self.create(decoded),
            CallKind::Link => return self.name(&[call.new_path()]),
            CallKind::Remove => return self.name(&[&call.path]),
            CallKind::Rename => return self.name(&[call.new_path(), &call.path]),
            CallKind::SyncAll => self.changes.push(Change::SyncedAll),
            _ => {}
        }
        if let CallKind::SyncAll | CallKind::WriteBack | CallKind::Opaque = call.operation {
            return Ok(());
        }
        let node = self.node_of(&self.metadata(decoded)?)?;
        match call.operation {
            CallKind::Write => self.copy(node, &self.open(decoded)?, range.clone())?,
            CallKind::Truncate => self.resize(node, call.bytes),
            CallKind::Allocate => {
                // Another request on the file has ended since, and has seen this one's effect.
                let Some(mut old) = self.old_contents.remove(&call.inode) else {
                    return Ok(());
                };
                self.resize(node, old.file.metadata()?.len());
                for range in old.catch_up(0..u64::MAX)? {
                    self.copy(node, &old.file, range)?;
                }
            }
            CallKind::Map if decoded.is_writable && !self.mapped.contains_key(&node) => {
                let shadow = Shadow::of(self.open(decoded)?)?;
                self.count(shadow.len())?;
                self.mapped.insert(node, shadow);
            }
            CallKind::Attributes => {
                let attributes = self.attributes(decoded)?;
                if self.old_attributes.take().as_ref() != Some(&attributes) {
                    self.changes.push(Change::Attributed { node, attributes });
                }
            }
            _ => {}
        }
        if call.operation == CallKind::Sync || call.is_synced {
            // A sync of a range leaves out the attributes, as `fdatasync` does.
            let is_of_data = call.name == "fdatasync" && self.metadata(decoded)?.is_file();
            let range = if is_of_data { 0..u64::MAX } else { range };
            let range = (!range.is_empty()).then_some((range.start, range.end));
            self.changes.push(Change::Synced { node, range });
        }
        Ok(())
    }

    pub fn mapped_nodes(&self) -> Vec<u64> {
        self.mapped.keys().copied().collect()
    }

    /// Notes what has been stored within `bounds` of a mapped file. Returns the file and the range
    /// from the first changed page to the last.
    pub fn find_stores(
        &mut self,
        node: u64,
        bounds: Range<u64>,
    ) -> io::Result<Option<(File, Range<u64>)>> {
        let Some(mut shadow) = self.mapped.remove(&node) else {
            return Ok(None);
        };
        let changed = shadow.catch_up(bounds)?;
        for range in &changed {
            self.copy(node, &shadow.file, range.clone())?;
        }
        let found = match changed.first().zip(changed.last()) {
            Some((first, last)) => Some((shadow.file.try_clone()?, first.start..last.end)),
            None => None,
        };
        self.mapped.insert(node, shadow);
        Ok(found)
    }

    /// The host gives these changes to the next call that it is told of.
    pub fn send(&mut self) {
        for changes in self.changes.chunks(CHANGES_AT_ONCE).map(<[Change]>::to_vec) {
            self.host.send(&ToHost::Changes { changes });
        }
        self.changes.clear();
    }

    /// Sends the whole folder, as if one call had made it.
    pub fn send_all(mut self) -> io::Result<()> {
        self.room = u64::MAX;
        self.copy_all_below(&self.top.clone())?;
        self.send();
        Ok(())
    }

    pub fn node_of(&self, file: &Metadata) -> io::Result<u64> {
        let unknown = || io::Error::other("a file was made by no call that could be followed");
        self.nodes.get(&identity(file)).copied().ok_or_else(unknown)
    }

    fn node_at(&self, path: &Path) -> io::Result<u64> {
        self.node_of(&fs::metadata(path)?)
    }

    /// A file with no name is known only by its link in /proc.
    fn by_name(&self, decoded: &Decoded) -> PathBuf {
        let path = self.top.join(path_from(&decoded.call.path));
        let link = decoded.link.clone().filter(|_| !path.exists());
        link.unwrap_or(path)
    }

    fn metadata(&self, decoded: &Decoded) -> io::Result<Metadata> {
        match &decoded.link {
            Some(link) => fs::metadata(link),
            None => fs::symlink_metadata(self.by_name(decoded)),
        }
    }

    fn open(&self, decoded: &Decoded) -> io::Result<File> {
        File::open(decoded.link.as_ref().ok_or(io::ErrorKind::NotFound)?)
    }

    fn attributes(&self, decoded: &Decoded) -> io::Result<Attributes> {
        attributes_of(&self.by_name(decoded), &self.metadata(decoded)?)
    }

    /// Tells the host of each name on the way to `path` that no call has had to do with yet. Such a
    /// name still means what it did when the run began.
    fn find(&mut self, path: &Path) {
        let (mut folder, mut place) = (TOP, self.top.clone());
        for part in path.iter().filter(|part| *part != ".") {
            place.push(part);
            let Ok(file) = fs::symlink_metadata(&place) else {
                return;
            };
            let node = self.node_of(&file).unwrap_or_else(|_| self.number(&file));
            let name = printable(part.as_ref());
            if self.names.insert((folder, name.clone())) {
                self.changes.push(Change::Found {
                    folder,
                    name,
                    node,
                    is_folder: file.is_dir(),
                    size: file.len(),
                });
            }
            folder = node;
        }
    }

    fn number(&mut self, file: &Metadata) -> u64 {
        self.last_node += 1;
        self.nodes.insert(identity(file), self.last_node);
        self.last_node
    }

    fn create(&mut self, decoded: &Decoded) -> io::Result<()> {
        let (path, file) = (self.by_name(decoded), self.metadata(decoded)?);
        self.make(&path, &file)?;
        if decoded.call.path == UNNAMED {
            return Ok(());
        }
        self.name(&[&decoded.call.path])?;
        // A snapshot of a subvolume comes with contents, and btrfs commits all to make one.
        if decoded.call.name == "snapshot" {
            self.copy_all_below(&path)?;
            self.changes.push(Change::SyncedAll);
        }
        Ok(())
    }

    fn copy_all_below(&mut self, folder: &Path) -> io::Result<()> {
        walk(folder, |path, metadata| {
            let node = self.make(path, metadata)?;
            if metadata.is_file() {
                let (file, mut offset) = (File::open(path)?, 0);
                self.resize(node, metadata.len());
                while let Some(data) = sys::next_data(&file, offset)? {
                    offset = data.end;
                    self.copy(node, &file, data)?;
                }
            }
            self.name(&[&printable(path.strip_prefix(&self.top).unwrap_or(path))])
        })
    }

    fn make(&mut self, path: &Path, file: &Metadata) -> io::Result<u64> {
        let kind = match file.file_type() {
            kind if kind.is_file() => NodeKind::File,
            kind if kind.is_symlink() => NodeKind::Symlink {
                target: printable(&fs::read_link(path)?),
            },
            kind if !kind.is_dir() => NodeKind::Special,
            _ if self.is_btrfs && file.ino() == SUBVOLUME_INODE => NodeKind::Subvolume,
            _ => NodeKind::Folder,
        };
        let (node, attributes) = (self.number(file), attributes_of(path, file)?);
        self.changes.push(Change::Made {
            node,
            kind,
            attributes,
        });
        Ok(node)
    }

    /// Notes what these paths mean now.
    fn name(&mut self, paths: &[&str]) -> io::Result<()> {
        let mut names = Vec::new();
        for path in paths.iter().map(|path| self.top.join(path_from(path))) {
            let folder = self.node_at(path.parent().unwrap_or(&path))?;
            let name = printable(path.file_name().unwrap_or_default().as_ref());
            let file = fs::symlink_metadata(&path).ok();
            let node = file.map(|file| self.node_of(&file)).transpose()?;
            names.push(Naming { folder, name, node });
        }
        let known = names.iter().map(|one| (one.folder, one.name.clone()));
        self.names.extend(known);
        self.changes.push(Change::Named { names });
        Ok(())
    }

    fn resize(&mut self, node: u64, size: u64) {
        if let Some(shadow) = self.mapped.get_mut(&node) {
            shadow.cut_off(size);
        }
        self.changes.push(Change::Resized { node, size });
    }

    /// Notes a range of a file as written, and sends the host the pages of it that are not zeros.
    fn copy(&mut self, node: u64, file: &File, range: Range<u64>) -> io::Result<()> {
        self.count(range.end - range.start)?;
        let mut offset = range.start;
        while offset < range.end {
            let end = (offset + 1).next_multiple_of(BYTES_AT_ONCE).min(range.end);
            let (mut read, mut bytes) = (vec![0; (end - offset) as usize], Vec::new());
            file.read_exact_at(&mut read, offset)?;
            if let Some(shadow) = self.mapped.get_mut(&node) {
                shadow.write(offset, &read);
            }
            let (first, rest) = read.split_at(read.len().min((PAGE - offset % PAGE) as usize));
            for part in [first].into_iter().chain(rest.chunks(PAGE as usize)) {
                let is_zeros = part == &[0; PAGE as usize][..part.len()];
                let data = (!is_zeros).then_some(self.data_length + bytes.len() as u64);
                bytes.extend_from_slice(if is_zeros { &[] } else { part });
                self.add_piece(node, offset, part.len() as u64, data);
                offset += part.len() as u64;
            }
            self.data_length += bytes.len() as u64;
            self.host.send(&ToHost::Data { bytes });
        }
        Ok(())
    }

    fn add_piece(&mut self, node: u64, offset: u64, length: u64, data: Option<u64>) {
        if let Some(Change::Written { node: same, piece }) = self.changes.last_mut()
            && (*same, piece.offset + piece.length) == (node, offset)
            && piece.data.map(|start| start + piece.length) == data
        {
            piece.length += length;
            return;
        }
        let piece = Piece {
            offset,
            length,
            data,
        };
        self.changes.push(Change::Written { node, piece });
    }

    fn count(&mut self, bytes: u64) -> io::Result<()> {
        self.room = self.room.checked_sub(bytes).ok_or_else(Shadow::too_large)?;
        Ok(())
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}
