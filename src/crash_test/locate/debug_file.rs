//! Finds debug information that is kept apart from its binary, in the places where GDB looks.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::elf::{Elf, open_regular, string_at};

const DEBUG_ROOT: &str = "/usr/lib/debug";

/// The separate file of a binary that has no debug information itself.
pub fn find(binary: &Elf, path: &Path) -> Option<Elf> {
    if binary.has_debug_information() {
        return None;
    }
    let by_id = build_id(binary).and_then(|id| with_id(binary, &path_for(&id)?, &id));
    by_id.or_else(|| by_link(binary, path.parent()?))
}

/// The file into which `dwz` has moved what several debug files have in common.
pub fn supplement(debug: &Elf) -> Option<Elf> {
    let link = debug.section(".gnu_debugaltlink")?;
    let path = string_at(&link, 0)?;
    let id = &link[path.len() + 1..];
    let named = with_id(debug, Path::new(OsStr::from_bytes(path)), id);
    named.or_else(|| with_id(debug, &path_for(id)?, id))
}

fn by_link(binary: &Elf, folder: &Path) -> Option<Elf> {
    let link = binary.section(".gnu_debuglink")?;
    let name = Path::new(OsStr::from_bytes(string_at(&link, 0)?)).file_name()?;
    let checksum = u32::from_le_bytes(*link.last_chunk()?);
    let mirror = Path::new(DEBUG_ROOT).join(folder.strip_prefix("/").ok()?);
    let folders = [folder.to_owned(), folder.join(".debug"), mirror];
    folders.iter().find_map(|folder| match build_id(binary) {
        Some(id) => with_id(binary, &folder.join(name), &id),
        None => open(binary, &folder.join(name)).filter(|debug| crc32(debug) == Some(checksum)),
    })
}

fn build_id(elf: &Elf) -> Option<Vec<u8>> {
    const NOTE_HEADER: usize = 16;
    let note = elf.section(".note.gnu.build-id")?;
    let id = note.get(NOTE_HEADER..).filter(|id| id.len() <= 64)?;
    Some(id.to_vec())
}

fn path_for(id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = id.split_first().filter(|_| id.len() <= 64)?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(format!("{DEBUG_ROOT}/.build-id/{first:02x}/{rest}.debug").into())
}

fn with_id(owner: &Elf, path: &Path, id: &[u8]) -> Option<Elf> {
    open(owner, path).filter(|debug| build_id(debug).as_deref() == Some(id))
}

fn open(owner: &Elf, path: &Path) -> Option<Elf> {
    Elf::parse(open_regular(path)?, &owner.allowance)
}

fn crc32(elf: &Elf) -> Option<u32> {
    let size = elf.file.metadata().ok()?.len();
    elf.allowance.spend(size)?;
    let mut reader = flate2::CrcReader::new((&elf.file).take(size));
    io::copy(&mut reader, &mut io::sink()).ok()?;
    Some(reader.crc().sum())
}
