//! Opening an image and reading out its data.
//!
//! A qcow2 file can name any other file of the host as its backing or data file, and the guest
//! would then read that file. So such names are followed only on request, and only here:
//! imago is never given a path.

use std::io;
use std::path::{Path, PathBuf};

use imago::qcow2::Qcow2;
use imago::raw::Raw;
use imago::{FormatAccess, Mapping};

use super::file::ImageFile;
use super::{CHUNK_SIZE, Error, Format, PAGE_SIZE, Problem, nonzero_runs, probe, qcow2};

const MAX_BACKING_FILES: usize = 32;

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    /// `None` guesses.
    pub format: Option<Format>,
    /// Whether to open the backing files and external data file that the image names.
    pub follow_backing: bool,
}

pub struct Image {
    path: PathBuf,
    contents: FormatAccess<ImageFile>,
}

impl Image {
    pub fn open(path: &Path, options: OpenOptions) -> Result<Self, Error> {
        Ok(Self {
            path: path.to_owned(),
            contents: open_layer(path, options, 0).map_err(|problem| problem.of(path))?,
        })
    }

    /// The size of the disk in the image. For a raw file it need not be whole sectors.
    pub fn size(&self) -> u64 {
        self.contents.size()
    }

    /// Passes each run of pages that are not zero to `write`, with its offset, in rising order.
    pub fn load<E: From<Error>>(
        self,
        mut write: impl FnMut(u64, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut buffer = vec![0; CHUNK_SIZE];
        let mut offset = 0;
        while offset < self.size() {
            let (chunk_offset, chunk) = self
                .read_next_chunk(offset, &mut buffer)
                .map_err(|error| Problem::Io(error).of(&self.path))?;
            for (within, run) in nonzero_runs(chunk) {
                write(chunk_offset + within, run)?;
            }
            offset = chunk_offset + chunk.len() as u64;
        }
        Ok(())
    }

    /// Skips the holes at `offset`, which is at a page boundary, and reads what follows.
    fn read_next_chunk<'a>(
        &self,
        offset: u64,
        buffer: &'a mut [u8],
    ) -> io::Result<(u64, &'a [u8])> {
        let data = self.skip_holes(offset)?;
        if data == self.size() {
            return Ok((data, &[]));
        }
        let start = data - data % PAGE_SIZE as u64;
        let end = (start + 1).next_multiple_of(CHUNK_SIZE as u64);
        let chunk = &mut buffer[..(end.min(self.size()) - start) as usize];
        self.contents.read(&mut *chunk, start)?;
        Ok((start, chunk))
    }

    fn skip_holes(&self, mut offset: u64) -> io::Result<u64> {
        while offset < self.size() {
            let (mapping, len) = self.contents.get_mapping(offset, self.size() - offset)?;
            let hole = match mapping {
                Mapping::Zero { .. } => len,
                Mapping::Raw {
                    storage, offset, ..
                } => storage.leading_hole(offset, len)?,
                _ => 0,
            };
            if hole == 0 {
                break;
            }
            offset += hole;
        }
        Ok(offset)
    }
}

/// Opens an image that is `depth` backing files below the one that the user named.
fn open_layer(
    path: &Path,
    options: OpenOptions,
    depth: usize,
) -> Result<FormatAccess<ImageFile>, Problem> {
    let file = ImageFile::open(path)?;
    let format = match options.format {
        Some(format) => format,
        None => probe::guess_format(&file, path)?,
    };
    if format == Format::Raw {
        return Ok(FormatAccess::new(Raw::open_image(file, false)?));
    }
    qcow2::check(&file, path)?;
    let mut image = Qcow2::<ImageFile>::open_image(file, false)?;
    image.set_data_file(open_data_file(&image, path, options)?);
    image.set_backing(open_backing(&image, path, options, depth)?);
    Ok(FormatAccess::new(image))
}

fn open_data_file(
    image: &Qcow2<ImageFile>,
    path: &Path,
    options: OpenOptions,
) -> Result<Option<ImageFile>, Problem> {
    if !image.requires_external_data_file() {
        return Ok(None);
    }
    let name = image
        .implicit_external_data_file()
        .ok_or(Problem::Damaged("it needs a data file and names none"))?;
    let path = dependency_path("data file", name, path, options)?;
    let file = ImageFile::open(&path).map_err(|problem| in_dependency(problem, &path))?;
    Ok(Some(file))
}

fn open_backing(
    image: &Qcow2<ImageFile>,
    path: &Path,
    options: OpenOptions,
    depth: usize,
) -> Result<Option<FormatAccess<ImageFile>>, Problem> {
    let Some(name) = image
        .implicit_backing_file()
        .filter(|name| !name.is_empty())
    else {
        return Ok(None);
    };
    let path = dependency_path("backing file", name, path, options)?;
    if depth == MAX_BACKING_FILES {
        return Err(Problem::ChainTooLong(MAX_BACKING_FILES));
    }
    // A guest may have written anything at the start of a raw backing file: never guess there.
    let format = match image.implicit_backing_format().map(String::as_str) {
        Some("raw" | "file") => Some(Format::Raw),
        _ => None,
    };
    let backing = open_layer(&path, OpenOptions { format, ..options }, depth + 1);
    Ok(Some(
        backing.map_err(|problem| in_dependency(problem, &path))?,
    ))
}

/// Where the file is that the image at `path` names, if the user allows it to be opened.
fn dependency_path(
    role: &'static str,
    name: &str,
    path: &Path,
    options: OpenOptions,
) -> Result<PathBuf, Problem> {
    if !options.follow_backing {
        let name = name.to_owned();
        return Err(Problem::Dependency { role, name });
    }
    Ok(path.with_file_name(name))
}

/// Blames the innermost file only, so that a long chain still gives a short message.
fn in_dependency(problem: Problem, path: &Path) -> Problem {
    match problem {
        Problem::InDependency(_) | Problem::ChainTooLong(_) => problem,
        _ => Problem::InDependency(Box::new(problem.of(path))),
    }
}
