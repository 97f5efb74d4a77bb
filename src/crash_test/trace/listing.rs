//! The files in a folder, as a guest has listed them.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::{Entry, EntryKind, folder_of};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Listing {
    /// Equal for folders that differ at most in times and inode numbers.
    pub digest: u64,
    pub entries: BTreeMap<String, Entry>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    digest: u64,
    entries: Vec<Entry>,
}

impl From<Stored> for Listing {
    fn from(Stored { digest, entries }: Stored) -> Self {
        Self::new(digest, entries)
    }
}

impl From<Listing> for Stored {
    fn from(Listing { digest, entries }: Listing) -> Self {
        let entries = entries.into_values().collect();
        Self { digest, entries }
    }
}

impl Listing {
    pub fn new(digest: u64, entries: Vec<Entry>) -> Self {
        let by_path = |entry: Entry| (entry.path.clone(), entry);
        let entries = entries.into_iter().map(by_path).collect();
        Self { digest, entries }
    }

    pub fn get(&self, path: &str) -> Option<&Entry> {
        self.entries.get(path)
    }

    /// The entries that have contents: files and symbolic links.
    pub fn files(&self) -> impl Iterator<Item = &Entry> {
        let has_contents = |one: &&Entry| matches!(one.kind, EntryKind::File | EntryKind::Symlink);
        self.entries.values().filter(has_contents)
    }

    pub fn files_by_inode(&self) -> BTreeMap<u64, &Entry> {
        self.files().map(|entry| (entry.inode, entry)).collect()
    }

    /// The uppermost files and folders of which no run has touched any part.
    pub fn untouched(&self) -> Vec<String> {
        let mut touched = HashSet::from(["."]);
        for entry in self.entries.values().filter(|entry| !entry.is_untouched) {
            let mut path = entry.path.as_str();
            while touched.insert(path) {
                path = folder_of(path);
            }
        }
        let is_uppermost =
            |path: &&String| !touched.contains(path.as_str()) && touched.contains(folder_of(path));
        self.entries.keys().filter(is_uppermost).cloned().collect()
    }

    /// The entry at `path`, and all below it.
    pub fn tree(&self, path: &str) -> impl Iterator<Item = &Entry> {
        // `0` is the character after `/`.
        let below = self.entries.range(format!("{path}/")..format!("{path}0"));
        let below = below.map(|(_, entry)| entry);
        self.get(path).into_iter().chain(below)
    }

    /// Whether the folder has the same contents as `entry`, under the same name.
    pub fn holds(&self, entry: &Entry) -> bool {
        self.get(&entry.path).is_some_and(|own| own.matches(entry))
    }
}

impl Entry {
    pub fn matches(&self, other: &Self) -> bool {
        (self.kind, self.size, self.contents) == (other.kind, other.size, other.contents)
    }
}
