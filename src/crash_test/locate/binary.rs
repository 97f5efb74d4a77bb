//! One program or library. Each of its parts is read when an address first needs it.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::path::PathBuf;

use super::elf::{self, Allowance, Elf, Symbols};
use super::source::Source;
use super::unwind::{Rule, Table};
use super::{Frame, MOST_FRAMES, debug_file, runtime};
use crate::protocol::stack::{Mapping, fingerprint};

const MOST_SITES: usize = 4096;

pub struct Binary {
    /// Whether it is a program that has the C library inside it.
    pub is_static: bool,
    is_go: bool,
    path: PathBuf,
    elf: Elf,
    debug_file: OnceCell<Option<Elf>>,
    eh_frame: OnceCell<Option<Table>>,
    debug_frame: OnceCell<Option<Table>>,
    symbols: OnceCell<Option<Symbols>>,
    source: OnceCell<Option<Source>>,
    sites: HashMap<u64, Site>,
}

/// What is known about one instruction.
#[derive(Default)]
pub struct Site {
    /// The user's functions that it lies in. Inlining makes them several.
    pub frames: Vec<Frame>,
    /// The way to the caller, if that is known and may lead to more of the user's code.
    pub rule: Option<Rule>,
}

impl Binary {
    pub fn open(mapping: &Mapping, allowance: &Allowance) -> Option<Self> {
        let file = elf::open_regular(&mapping.path)?;
        if file.metadata().ok()?.len() != mapping.size
            || fingerprint(&file).ok() != mapping.fingerprint
        {
            return None;
        }
        let elf = Elf::parse(file, allowance)?;
        let is_go = elf.address_of(".go.buildinfo").is_some();
        Some(Self {
            is_static: !is_go && elf.is_static(),
            is_go,
            path: mapping.path.clone(),
            elf,
            debug_file: OnceCell::new(),
            eh_frame: OnceCell::new(),
            debug_frame: OnceCell::new(),
            symbols: OnceCell::new(),
            source: OnceCell::new(),
            sites: HashMap::new(),
        })
    }

    pub fn site(&mut self, offset: u64) -> &Site {
        if !self.sites.contains_key(&offset) {
            if self.sites.len() == MOST_SITES {
                self.sites.clear();
            }
            self.sites.insert(offset, self.examine(offset));
        }
        &self.sites[&offset]
    }

    fn examine(&self, offset: u64) -> Site {
        let place = Frame::at(&self.path, offset);
        let Some(address) = self.elf.address_at(offset) else {
            let frames = vec![place];
            return Site { frames, rule: None };
        };
        let mut rule = self.rule(address);
        if runtime::is_library(&self.path) || rule.is_none() && self.elf.is_entry_stub(address) {
            let frames = Vec::new();
            return Site { frames, rule };
        }
        let mut frames = self.frames(address, place);
        rule = rule.filter(|_| !frames.iter().any(runtime::calls_main));
        frames.retain(|frame| {
            !(runtime::is_rust_or_cpp(frame)
                || self.is_go && runtime::is_go(frame)
                || self.is_static && runtime::is_c(frame))
        });
        frames.truncate(MOST_FRAMES);
        Site { frames, rule }
    }

    fn rule(&self, address: u64) -> Option<Rule> {
        let look_up = |table: &Option<Table>| table.as_ref()?.rule(address);
        let eh_frame = || Table::eh_frame(&self.elf);
        let debug_frame =
            || Table::debug_frame(&self.elf).or_else(|| Table::debug_frame(self.debug()));
        look_up(self.eh_frame.get_or_init(eh_frame))
            .or_else(|| look_up(self.debug_frame.get_or_init(debug_frame)))
            // Other compilers may use the frame pointer's register for anything.
            .or(self.is_go.then_some(Rule::FRAME_POINTER))
    }

    fn frames(&self, address: u64, place: Frame) -> Vec<Frame> {
        let source = self.source.get_or_init(|| Source::load(self.debug()));
        let frames = source.as_ref().map(|source| source.frames(address, &place));
        let frames = frames.filter(|frames| !frames.is_empty());
        let mut frames = frames.unwrap_or_else(|| vec![place]);
        if let Some(outermost) = frames.last_mut().filter(|frame| frame.function.is_none()) {
            let load = || self.debug().symbols().or_else(|| self.elf.symbols());
            let symbols = self.symbols.get_or_init(load).as_ref();
            outermost.function = symbols.and_then(|symbols| symbols.function_at(address));
        }
        frames
    }

    /// The file that has the debug information, if any has.
    fn debug(&self) -> &Elf {
        let find = || debug_file::find(&self.elf, &self.path);
        let separate = self.debug_file.get_or_init(find);
        separate.as_ref().unwrap_or(&self.elf)
    }
}
