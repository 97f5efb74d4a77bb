//! Lists a folder: every name, with what a check could learn of it apart from its times.

use std::fs::{self, File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::json::Object;
use super::sys;
use crate::Context;

const PAGE_SIZE: u64 = 4096;
const BUFFER_SIZE: usize = 128 << 10;
const O_NOATIME: i32 = 0o1_000_000;

pub struct Tree {
    /// Equal for two trees that differ at most in times and inode numbers.
    pub digest: u64,
    /// A JSON object with the digest and the entries.
    pub json: String,
}

#[derive(Default)]
struct Contents {
    hash: u64,
    /// How many bytes lie in pages that hold only zeros.
    zeros: u64,
    zeros_at_end: u64,
}

pub fn list(root: &Path) -> io::Result<Tree> {
    let mut digest = DefaultHasher::new();
    let mut entries = Vec::new();
    let mut buffer = vec![0; BUFFER_SIZE];
    walk(root, |path, metadata| {
        let name = path.strip_prefix(root).unwrap_or(path);
        let mut contents = Contents::default();
        let kind = if metadata.is_dir() {
            "folder"
        } else if metadata.is_file() {
            contents = read_contents(path, metadata.len(), &mut buffer)?;
            "file"
        } else if metadata.is_symlink() {
            contents.hash = hash_of(fs::read_link(path)?.as_os_str());
            "symlink"
        } else {
            "special"
        };
        let size = if metadata.is_dir() { 0 } else { metadata.len() };
        let attributes = hash_attributes(path, metadata)?;
        (name, size, contents.hash, attributes).hash(&mut digest);
        let entry = Object::default()
            .path("path", name)
            .text("kind", kind)
            .value("inode", metadata.ino())
            .value("size", size)
            .value("zeros", contents.zeros)
            .value("zeros_at_end", contents.zeros_at_end)
            .value("contents", contents.hash)
            .value("attributes", attributes);
        entries.push(entry.finish());
        Ok(())
    })?;
    let digest = digest.finish();
    let json = Object::default()
        .value("digest", digest)
        .value("entries", format_args!("[{}]", entries.join(",")))
        .finish();
    Ok(Tree { digest, json })
}

/// Visits all that is below `root`, in the order of the names. An error names its path.
pub fn walk(
    root: &Path,
    mut visit: impl FnMut(&Path, &Metadata) -> io::Result<()>,
) -> io::Result<()> {
    let mut unvisited = names_in(root).context(root.display())?;
    while let Some(path) = unvisited.pop() {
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

/// The paths in a folder, from the last to the first.
fn names_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        paths.push(entry?.path());
    }
    paths.sort_unstable_by(|a, b| b.cmp(a));
    Ok(paths)
}

fn hash_of(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn hash_attributes(path: &Path, metadata: &Metadata) -> io::Result<u64> {
    let owner = (metadata.uid(), metadata.gid());
    let links = if metadata.is_dir() {
        0
    } else {
        metadata.nlink()
    };
    let extended = sys::extended_attributes(path)?;
    Ok(hash_of((
        metadata.mode(),
        owner,
        links,
        metadata.rdev(),
        extended,
    )))
}

/// Holes are skipped, so a huge sparse file costs only its data.
fn read_contents(path: &Path, size: u64, buffer: &mut [u8]) -> io::Result<Contents> {
    let file = File::options()
        .read(true)
        .custom_flags(O_NOATIME)
        .open(path)?;
    let mut hasher = DefaultHasher::new();
    let mut zeros = size;
    let mut zeros_at_end = size;
    let mut offset = 0;
    while let Some(data) = sys::next_data(&file, offset)? {
        offset = data.start - data.start % PAGE_SIZE;
        let end = data.end.next_multiple_of(PAGE_SIZE).min(size);
        while offset < end {
            let len = buffer.len().min((end - offset) as usize);
            file.read_exact_at(&mut buffer[..len], offset)?;
            let mut last_page = None;
            for page in buffer[..len].chunks(PAGE_SIZE as usize) {
                if page != &[0; PAGE_SIZE as usize][..page.len()] {
                    hasher.write_u64(offset);
                    hasher.write(page);
                    zeros -= page.len() as u64;
                    last_page = Some((offset, page));
                }
                offset += page.len() as u64;
            }
            if let Some((start, page)) = last_page {
                let last = page.iter().rposition(|&byte| byte != 0).unwrap_or(0);
                zeros_at_end = size - (start + last as u64 + 1);
            }
        }
        if offset >= size {
            break;
        }
    }
    let hash = hasher.finish();
    Ok(Contents {
        hash,
        zeros,
        zeros_at_end,
    })
}
