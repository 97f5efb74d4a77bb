//! Turns the mounted folder into a state of the model.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::Path;

use crate::protocol::changes::{Attributes, Edit, NodeKind, Piece};
use crate::protocol::printable::path_from;
use crate::{Context, sys};

/// `data` is what the run wrote.
pub fn apply(top: &Path, edits: &[Edit], data: &[u8]) -> io::Result<()> {
    let place = |path: &str| top.join(path_from(path));
    for edit in edits {
        match edit {
            Edit::Make { path, kind } => make(&place(path), kind).context(path),
            Edit::Move { from, to } => fs::rename(place(from), place(to)).context(from),
            Edit::Link { from, to } => fs::hard_link(place(from), place(to)).context(from),
            Edit::Remove { path } => fs::remove_file(place(path))
                .or_else(|_| fs::remove_dir_all(place(path)))
                .context(path),
            Edit::Fill {
                path,
                kept,
                size,
                pieces,
            } => fill(&place(path), [*kept, *size], pieces, data).context(path),
            Edit::SetAttributes { path, attributes } => {
                set_attributes(&place(path), attributes).context(path)
            }
        }?;
    }
    Ok(())
}

fn make(path: &Path, kind: &NodeKind) -> io::Result<()> {
    match kind {
        NodeKind::File | NodeKind::Special => File::create_new(path).map(drop),
        NodeKind::Folder => fs::create_dir(path),
        NodeKind::Subvolume => sys::make_subvolume(path),
        NodeKind::Symlink { target } => symlink(path_from(target), path),
    }
}

fn fill(path: &Path, sizes: [u64; 2], pieces: &[Piece], data: &[u8]) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    for size in sizes {
        if file.metadata()?.len() != size {
            file.set_len(size)?;
        }
    }
    for run in pieces.chunk_by(|one, next| one.offset + one.length == next.offset) {
        let mut bytes = Vec::new();
        for &Piece {
            length, data: at, ..
        } in run
        {
            match at.map(|at| data.get(at as usize..(at + length) as usize)) {
                Some(part) => bytes.extend_from_slice(part.ok_or(io::ErrorKind::UnexpectedEof)?),
                None => bytes.resize(bytes.len() + length as usize, 0),
            }
        }
        file.write_all_at(&bytes, run[0].offset)?;
    }
    Ok(())
}

fn set_attributes(path: &Path, attributes: &Attributes) -> io::Result<()> {
    // A new owner clears the bits that set a user or a group, so the mode comes later.
    let (user, group) = (attributes.user as u32, attributes.group as u32);
    lchown(path, Some(user), Some(group))?;
    sys::set_extended_attributes(path, &attributes.extended)?;
    match path.is_symlink() {
        true => Ok(()),
        false => fs::set_permissions(path, Permissions::from_mode(attributes.mode as u32)),
    }
}
