//! Looks up the function, file and line of an address in a binary's debug information.

use std::env;
use std::path::{Path, PathBuf};

use addr2line::Context;
use gimli::{Dwarf, LittleEndian, Reader as _, SectionId};

use super::elf::{Elf, Reader};
use super::{Frame, debug_file, names};

/// `addr2line` recurses into nested entries, so a file with deeper ones could overflow the stack.
const MOST_DEPTH: isize = 256;

pub struct Source {
    context: Context<Reader>,
    current_folder: PathBuf,
}

impl Source {
    pub fn load(elf: &Elf) -> Option<Self> {
        let mut dwarf = sections(elf).filter(|dwarf| is_shallow(dwarf) == Ok(true))?;
        if let Some(supplement) = debug_file::supplement(elf) {
            dwarf.set_sup(sections(&supplement)?);
        }
        Some(Self {
            context: Context::from_dwarf(dwarf).ok()?,
            current_folder: env::current_dir().unwrap_or_default(),
        })
    }

    /// A copy of `place` for each function that holds `address`, the inlined ones first.
    pub fn frames(&self, address: u64, place: &Frame) -> Vec<Frame> {
        let mut frames = Vec::new();
        let Ok(mut found) = self.context.find_frames(address).skip_all_loads() else {
            return frames;
        };
        while let Ok(Some(frame)) = found.next() {
            let name = frame
                .function
                .as_ref()
                .and_then(|function| function.name.to_slice().ok());
            let location = frame.location.as_ref();
            let line = location.and_then(|location| location.line);
            frames.push(Frame {
                function: name.map(|name| names::demangle(&name)),
                file: location.and_then(|location| Some(self.shorten(location.file?))),
                line: line.filter(|&line| line > 0).map(u64::from),
                ..place.clone()
            });
        }
        frames
    }

    fn shorten(&self, file: &str) -> String {
        let (file, folder) = (Path::new(file), &self.current_folder);
        let relative = file
            .strip_prefix(folder)
            .ok()
            .filter(|_| folder != Path::new("/"));
        names::text(relative.unwrap_or(file).as_os_str().as_encoded_bytes())
    }
}

fn sections(elf: &Elf) -> Option<Dwarf<Reader>> {
    use SectionId::{DebugLoc, DebugLocLists, DebugMacinfo, DebugMacro, DebugNames, DebugTypes};
    let load = |id| {
        let bytes = match id {
            DebugLoc | DebugLocLists | DebugMacinfo | DebugMacro | DebugNames | DebugTypes => None,
            _ => elf.section(id.name()),
        };
        Ok::<_, ()>(Reader::new(bytes.unwrap_or_default(), LittleEndian))
    };
    Dwarf::load(load).ok()
}

fn is_shallow(dwarf: &Dwarf<Reader>) -> gimli::Result<bool> {
    let mut units = dwarf.units();
    while let Some(unit) = units.next()? {
        let abbreviations = dwarf.abbreviations(&unit)?;
        let mut entries = unit.entries_raw(&abbreviations, None)?;
        while !entries.is_empty() {
            if entries.next_depth().abs() > MOST_DEPTH {
                return Ok(false);
            }
            if let Some(entry) = entries.read_abbreviation()? {
                entries.skip_attributes(entry.attributes())?;
            }
        }
    }
    Ok(true)
}
