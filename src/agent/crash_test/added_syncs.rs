//! Knows when a fix that is being tried calls for an fsync, and of which files.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::decode::Decoded;
use super::paths::{Namer, hold, link_to};
use crate::protocol::printable::path_from;
use crate::protocol::shapes::{AddedSync, Shapes};
use crate::protocol::trace::{CallKind, folder_of};

pub struct AddedSyncs<'a> {
    syncs: &'a [AddedSync],
    pub shapes: &'a Shapes,
    top: PathBuf,
    /// The files and folders that have changed since their last fsync, by device and inode, and
    /// whether each is mapped. They are held and not open, since a close can start a write-back.
    unsynced: BTreeMap<(u64, u64), (File, bool)>,
    /// Those of them for which `fdatasync` is not enough.
    with_new_attributes: HashSet<(u64, u64)>,
    /// How often each shape has come.
    turns: HashMap<String, u64>,
}

impl<'a> AddedSyncs<'a> {
    pub fn new(syncs: &'a [AddedSync], shapes: &'a Shapes, top: &Path) -> Option<Self> {
        (!syncs.is_empty()).then(|| Self {
            syncs,
            shapes,
            top: top.into(),
            unsynced: BTreeMap::new(),
            with_new_attributes: HashSet::new(),
            turns: HashMap::new(),
        })
    }

    /// Opens what is to be synced before something of this shape, at this offset.
    pub fn due(&self, namer: &mut Namer, shape: &str, offset: u64) -> Vec<File> {
        let turn = self.turns.get(shape).copied().unwrap_or(0);
        let is_due = |sync: &&AddedSync| {
            let is_its_turn = |turns: &Vec<u64>| turns.binary_search(&turn).is_ok();
            sync.before == shape
                && sync.offset.is_none_or(|wanted| wanted == offset)
                && sync.turns.as_ref().is_none_or(is_its_turn)
        };
        let due: Vec<&AddedSync> = self.syncs.iter().filter(is_due).collect();
        let open_if_meant = |(held, _): &(File, bool)| {
            let (link, file) = (link_to(held), held.metadata().ok()?);
            let path = self.shapes.of_text(&namer.name_of_file(&link, &file)?);
            let is_meant =
                |sync: &&AddedSync| sync.target == path && sync.is_folder == file.is_dir();
            due.iter().any(is_meant).then(|| File::open(link).ok())?
        };
        let candidates = self.unsynced.values().filter(|_| !due.is_empty());
        candidates.filter_map(open_if_meant).collect()
    }

    pub fn count(&mut self, shape: String) {
        *self.turns.entry(shape).or_default() += 1;
    }

    /// Takes note of a call that has succeeded.
    pub fn after(&mut self, decoded: &Decoded) {
        use CallKind::{Allocate, Attributes, Map, Sync, Truncate, Write};
        let call = &decoded.call;
        self.count(self.shapes.of_call(call));
        let changed = match (call.operation, &decoded.link) {
            _ if call.changes_a_name() => self.top.join(path_from(folder_of(call.new_path()))),
            (Write | Truncate | Allocate | Attributes | Map | Sync, Some(link)) => link.clone(),
            (Truncate | Attributes, None) => self.top.join(path_from(&call.path)),
            _ => return,
        };
        let Ok(file) = fs::metadata(&changed) else {
            return;
        };
        let key = (file.dev(), file.ino());
        let old = self.unsynced.remove(&key);
        let is_mapped = call.operation == Map || old.is_some_and(|(_, is_mapped)| is_mapped);
        if call.operation == Attributes {
            self.with_new_attributes.insert(key);
        } else if call.name == "fsync" {
            self.with_new_attributes.remove(&key);
        }
        let stays = is_mapped || self.with_new_attributes.contains(&key);
        if (stays || call.operation != Sync || call.bytes > 0)
            && let Some(held) = hold(changed)
        {
            self.unsynced.insert(key, (held, is_mapped));
        }
        if let Some(inode) = decoded.doomed {
            self.unsynced.remove(&(file.dev(), inode));
        }
    }
}
