//! Writes the files of a crash state to a folder on the host.
//!
//! They come from a guest, which is not trusted. So nothing is written but by a new name in a folder
//! that was made here, and no file gets another owner or sets a user or a group.

use std::collections::HashMap;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};

use crate::error::{Error, Result};
use crate::protocol::changes::{Change, Naming, NodeKind, Piece, TOP};
use crate::protocol::printable::path_from;

/// Refuses a place in which something would be replaced.
pub fn check_destination(folder: &Path) -> Result {
    match fs::read_dir(folder).map(|mut entries| entries.next().is_none()) {
        Ok(true) => Ok(()),
        Ok(false) => Err(Error::invalid_input("it is not empty")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(Error::invalid_input(error)),
    }
}

/// The changes have, for each node in turn, its making, its contents and its name.
pub fn write(top: &Path, changes: &[(usize, Change)], data: &[u8]) -> io::Result<()> {
    let malformed = || io::Error::other("the guest has sent a malformed folder");
    fs::create_dir_all(top)?;
    let (mut folders, mut modes) = (HashMap::from([(TOP, PathBuf::from(top))]), Vec::new());
    for changes in changes.split_inclusive(|(_, change)| matches!(change, Change::Named { .. })) {
        let [
            (
                _,
                Change::Made {
                    node,
                    kind,
                    attributes,
                },
            ),
            contents @ ..,
            (_, Change::Named { names }),
        ] = changes
        else {
            return Err(malformed());
        };
        let Naming { folder, name, .. } = names.first().ok_or_else(malformed)?;
        let name = path_from(name);
        let [Component::Normal(name)] = name.components().collect::<Vec<_>>()[..] else {
            return Err(malformed());
        };
        let path = folders.get(folder).ok_or_else(malformed)?.join(name);
        match kind {
            NodeKind::File => fill(&File::create_new(&path)?, contents, data)?,
            NodeKind::Folder | NodeKind::Subvolume => {
                fs::create_dir(&path)?;
                folders.insert(*node, path.clone());
            }
            NodeKind::Symlink { target } => symlink(path_from(target), &path)?,
            NodeKind::Special => {}
        }
        if !matches!(kind, NodeKind::Symlink { .. } | NodeKind::Special) {
            modes.push((path, Permissions::from_mode(attributes.mode as u32 & 0o777)));
        }
    }
    modes
        .into_iter()
        .rev()
        .try_for_each(|(path, mode)| fs::set_permissions(path, mode))
}

fn fill(file: &File, contents: &[(usize, Change)], data: &[u8]) -> io::Result<()> {
    for (_, change) in contents {
        match *change {
            Change::Resized { size, .. } => file.set_len(size)?,
            Change::Written {
                piece:
                    Piece {
                        offset,
                        length,
                        data: Some(start),
                    },
                ..
            } => {
                let bytes = data
                    .get(start as usize..)
                    .and_then(|rest| rest.get(..length as usize));
                file.write_all_at(bytes.ok_or(io::ErrorKind::UnexpectedEof)?, offset)?;
            }
            _ => {}
        }
    }
    Ok(())
}
