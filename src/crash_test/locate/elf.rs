//! Reads sections and symbols from a 64-bit ELF file, within a limit on memory.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flate2::read::ZlibDecoder;
use object::LittleEndian as LE;
use object::elf::{
    self, CompressionHeader64, FileHeader64, ProgramHeader64, SectionHeader64, Sym64,
};
use object::pod::{self, Pod};
use object::read::elf::FileHeader;
use ruzstd::decoding::StreamingDecoder;

use super::names;

/// The most bytes that are read or unpacked from all binaries together.
const MOST_BYTES: u64 = 1 << 30;

pub type Reader = gimli::EndianArcSlice<gimli::LittleEndian>;

/// Counts the bytes that have been read or unpacked.
#[derive(Clone, Default)]
pub struct Allowance(Arc<AtomicU64>);

pub struct Elf {
    pub file: File,
    pub allowance: Allowance,
    entry: u64,
    segments: Vec<ProgramHeader64<LE>>,
    sections: Vec<SectionHeader64<LE>>,
    section_names: Arc<[u8]>,
}

pub struct Symbols {
    table: Arc<[u8]>,
    names: Arc<[u8]>,
}

/// Opens no device or FIFO, where that alone could block or have an effect. The kernel's own files
/// have a size of 0.
pub fn open_regular(path: &Path) -> Option<File> {
    let mut options = File::options();
    let handle = options
        .read(true)
        .custom_flags(libc::O_PATH)
        .open(path)
        .ok()?;
    let link = format!("/proc/self/fd/{}", handle.as_raw_fd());
    fs::metadata(&link)
        .ok()
        .filter(|file| file.is_file() && file.len() > 0)?;
    options.custom_flags(libc::O_NONBLOCK).open(link).ok()
}

/// The bytes from `start` up to the next zero.
pub fn string_at(bytes: &[u8], start: u32) -> Option<&[u8]> {
    let bytes = bytes.get(start as usize..)?;
    Some(&bytes[..memchr::memchr(0, bytes)?])
}

impl Allowance {
    pub fn spend(&self, bytes: u64) -> Option<()> {
        let add = |spent: u64| spent.checked_add(bytes).filter(|&sum| sum <= MOST_BYTES);
        self.0.fetch_update(Relaxed, Relaxed, add).ok().map(drop)
    }

    fn fill(&self, size: u64, fill: impl FnOnce(&mut [u8]) -> io::Result<()>) -> Option<Arc<[u8]>> {
        self.spend(size)?;
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, size as usize).collect();
        fill(Arc::get_mut(&mut bytes)?).ok()?;
        Some(bytes)
    }

    fn read(&self, file: &File, offset: u64, size: u64) -> Option<Arc<[u8]>> {
        (offset.checked_add(size)? <= file.metadata().ok()?.len()).then_some(())?;
        self.fill(size, |bytes| file.read_exact_at(bytes, offset))
    }

    fn table<T: Pod>(&self, file: &File, offset: u64, count: u16) -> Option<Vec<T>> {
        let bytes = self.read(file, offset, u64::from(count) * size_of::<T>() as u64)?;
        Some(pod::slice_from_all_bytes(&bytes).ok()?.to_vec())
    }
}

impl Elf {
    pub fn parse(file: File, allowance: &Allowance) -> Option<Self> {
        let header = allowance.read(&file, 0, size_of::<FileHeader64<LE>>() as u64)?;
        let header = FileHeader64::<LE>::parse(&*header).ok()?;
        let mut elf = Self {
            entry: header.e_entry(LE),
            segments: allowance.table(&file, header.e_phoff(LE), header.e_phnum(LE))?,
            sections: allowance.table(&file, header.e_shoff(LE), header.e_shnum(LE))?,
            section_names: Arc::default(),
            allowance: allowance.clone(),
            file,
        };
        let names = elf.sections.get(usize::from(header.e_shstrndx(LE).0))?;
        elf.section_names = elf.stored(names)?;
        Some(elf)
    }

    /// The address that the linker gave to a place in the file.
    pub fn address_at(&self, offset: u64) -> Option<u64> {
        self.segments.iter().find_map(|segment| {
            let inside = offset.checked_sub(segment.p_offset.get(LE))?;
            (segment.p_type.get(LE) == elf::PT_LOAD && inside < segment.p_filesz.get(LE))
                .then(|| segment.p_vaddr.get(LE).wrapping_add(inside))
        })
    }

    /// Whether `address` is in the `_start` of the C library, which a stripped program does not name.
    pub fn is_entry_stub(&self, address: u64) -> bool {
        const END_OF_ITS_CALL: u64 = 42;
        self.address_of(".interp").is_some() && address.wrapping_sub(self.entry) < END_OF_ITS_CALL
    }

    /// Whether it takes no symbols from libraries.
    pub fn is_static(&self) -> bool {
        let size = self
            .header(".dynsym")
            .map_or(0, |table| table.sh_size.get(LE));
        size <= size_of::<Sym64<LE>>() as u64
    }

    pub fn address_of(&self, section: &str) -> Option<u64> {
        Some(self.header(section)?.sh_addr.get(LE))
    }

    /// A section's contents, unpacked if they are compressed.
    pub fn section(&self, name: &str) -> Option<Arc<[u8]>> {
        let unpack =
            |size, from: &mut dyn Read| self.allowance.fill(size, |to| from.read_exact(to));
        let Some(header) = self.header(name) else {
            let stored = self.stored(self.header(&name.replace(".debug", ".zdebug"))?)?;
            let (size, packed) = stored.strip_prefix(b"ZLIB")?.split_first_chunk()?;
            return unpack(u64::from_be_bytes(*size), &mut ZlibDecoder::new(packed));
        };
        let stored = self.stored(header)?;
        if !header.sh_flags.get(LE).contains(elf::SHF_COMPRESSED) {
            return Some(stored);
        }
        let (header, packed) = pod::from_bytes::<CompressionHeader64<LE>>(&stored).ok()?;
        let size = header.ch_size.get(LE);
        match header.ch_type.get(LE) {
            elf::ELFCOMPRESS_ZLIB => unpack(size, &mut ZlibDecoder::new(packed)),
            elf::ELFCOMPRESS_ZSTD => {
                let decoder = StreamingDecoder::new_with_max_window_size(packed, 1 << 27);
                unpack(size, &mut decoder.ok()?)
            }
            _ => None,
        }
    }

    pub fn has_debug_information(&self) -> bool {
        self.header(".debug_info")
            .or(self.header(".zdebug_info"))
            .is_some()
    }

    pub fn symbols(&self) -> Option<Symbols> {
        let load = |table, names| {
            let (table, names) = (self.section(table)?, self.section(names)?);
            Some(Symbols { table, names })
        };
        load(".symtab", ".strtab").or_else(|| load(".dynsym", ".dynstr"))
    }

    fn header(&self, name: &str) -> Option<&SectionHeader64<LE>> {
        self.sections.iter().find(|header| {
            let own = self.section_names.get(header.sh_name.get(LE) as usize..);
            let rest = own.and_then(|own| own.strip_prefix(name.as_bytes()));
            rest.is_some_and(|rest| rest.starts_with(&[0]))
                && header.sh_type.get(LE) != elf::SHT_NOBITS
        })
    }

    fn stored(&self, header: &SectionHeader64<LE>) -> Option<Arc<[u8]>> {
        let (offset, size) = (header.sh_offset.get(LE), header.sh_size.get(LE));
        self.allowance.read(&self.file, offset, size)
    }
}

impl Symbols {
    /// Only a function that holds the address counts, and never the nearest one before it.
    pub fn function_at(&self, address: u64) -> Option<String> {
        const MOST_ALIASES: usize = 16;
        let table: &[Sym64<LE>] = pod::slice_from_all_bytes(&self.table).ok()?;
        let aliases = table.iter().filter(|symbol| {
            let inside = address.checked_sub(symbol.st_value.get(LE));
            inside.is_some_and(|inside| inside < symbol.st_size.get(LE))
                && symbol.st_type() == elf::STT_FUNC
        });
        let name = |symbol: &Sym64<LE>| string_at(&self.names, symbol.st_name.get(LE));
        let aliases = aliases.take(MOST_ALIASES).filter_map(name);
        // Most functions of the C library have an alias with underscores, which gives them away.
        aliases
            .max_by_key(|name| name.starts_with(b"_"))
            .map(names::demangle)
    }
}
