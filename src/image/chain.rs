//! Opening an image, and the files that it names.
//!
//! A qcow2 file can name any other file of the host as its backing or data file, and the guest
//! would then read that file. So such names are followed only on request, and only here.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::error::{Error, Problem};
use super::file::ImageFile;
use super::qcow2::{Caches, Header, Qcow2};
use super::{Format, OpenOptions, probe};

const MAX_BACKING_FILES: usize = 500;

/// One link of a chain. What it does not hold is looked for in the next.
pub(super) enum Layer {
    Raw(Box<ImageFile>),
    Qcow2(Box<Qcow2>),
}

impl Layer {
    pub fn size(&self) -> u64 {
        match self {
            Self::Raw(file) => file.len(),
            Self::Qcow2(image) => image.header.size(),
        }
    }

    pub fn files(&self) -> impl Iterator<Item = &ImageFile> {
        let (first, second) = match self {
            Self::Raw(file) => (&**file, None),
            Self::Qcow2(image) => (&image.file, image.external_data.as_ref()),
        };
        std::iter::once(first).chain(second)
    }
}

/// Opens the image at `top`, and then each backing file in turn.
pub(super) fn open(top: &Path, options: OpenOptions) -> Result<Vec<Layer>, Error> {
    let mut opener = Opener {
        options,
        convert: probe::convert_advice("qcow2", top),
        caches: Arc::default(),
        layers: Vec::new(),
    };
    let mut next = Some((top.to_owned(), options.format));
    while let Some((path, format)) = next {
        let file = ImageFile::open(&path, options)?;
        let mut above = opener
            .layers
            .iter()
            .filter_map(|layer| layer.files().next());
        if format != Some(Format::Raw) && above.any(|above| above.is(file.metadata())) {
            return Err(Problem::ChainLoops.of(top));
        }
        if opener.layers.len() > MAX_BACKING_FILES {
            return Err(Problem::ChainTooLong(MAX_BACKING_FILES).of(top));
        }
        next = opener.add(file, format)?;
    }
    Ok(opener.layers)
}

struct Opener {
    options: OpenOptions,
    /// The advice for any file that only qemu-img reads. It converts the whole chain.
    convert: String,
    caches: Arc<Caches>,
    layers: Vec<Layer>,
}

/// A backing file's path, and its format if the file above states it.
type Backing = (PathBuf, Option<Format>);

impl Opener {
    /// Adds a layer, and returns its backing file.
    fn add(&mut self, file: ImageFile, format: Option<Format>) -> Result<Option<Backing>, Error> {
        let depth = self.layers.len();
        // A guest may have written anything at the start of a raw file: a stated format is final.
        let format = match format {
            Some(format) => format,
            None => probe::guess_format(&file, (depth > 0).then_some(&self.convert))?,
        };
        if format == Format::Raw {
            self.layers.push(Layer::Raw(Box::new(file)));
            return Ok(None);
        }
        let header = Header::read(&file, &self.convert)?;
        let backing = self.backing(&header, &file)?;
        let data = match &header.data_file_name {
            Some(name) => Some(self.open_data_file(name, &file)?),
            None => None,
        };
        let image = Qcow2::open(header, file, data, self.caches.clone(), depth)?;
        self.layers.push(Layer::Qcow2(Box::new(image)));
        Ok(backing)
    }

    fn backing(&self, header: &Header, file: &ImageFile) -> Result<Option<Backing>, Error> {
        let Some(name) = &header.backing_name else {
            return Ok(None);
        };
        let path = match self.follow("backing file", name, file)? {
            Name::Plain(name) => beside(file, name),
            Name::AsItIs(path) => path.to_owned(),
        };
        let format = match header.backing_format.as_deref() {
            None => None,
            Some("raw" | "file" | "host_device") => Some(Format::Raw),
            Some("qcow2") => Some(Format::Qcow2),
            Some(other) => {
                let feature = format!("a backing file of the format {other:?}");
                return Err(self.only_for_qemu(feature, file));
            }
        };
        Ok(Some((path, format)))
    }

    /// QEMU looks for a data file in the current folder. Whoever starts elsewhere means the file
    /// beside the image.
    fn open_data_file(&self, name: &Path, file: &ImageFile) -> Result<ImageFile, Error> {
        let (Name::Plain(name) | Name::AsItIs(name)) = self.follow("data file", name, file)?;
        let neighbour = beside(file, name);
        if !name.exists() {
            return ImageFile::open(&neighbour, self.options);
        }
        let data = ImageFile::open(name, self.options)?;
        if fs::metadata(neighbour).is_ok_and(|neighbour| !data.is(&neighbour)) {
            return Err(file.error(Problem::TwoDataFiles(name.to_owned())));
        }
        Ok(data)
    }

    /// Reads a name that `file` holds, if the user allows such files to be opened.
    fn follow<'a>(
        &self,
        role: &'static str,
        name: &'a Path,
        file: &ImageFile,
    ) -> Result<Name<'a>, Error> {
        if !self.options.follow_backing {
            let name = name.to_owned();
            return Err(file.error(Problem::Dependency { role, name }));
        }
        if !has_protocol(name) {
            return Ok(Name::Plain(name));
        }
        let bytes = name.as_os_str().as_bytes();
        let path = [&b"file:"[..], b"host_device:"]
            .into_iter()
            .find_map(|protocol| bytes.strip_prefix(protocol));
        match path {
            Some(path) => Ok(Name::AsItIs(Path::new(OsStr::from_bytes(path)))),
            None => {
                let feature = format!("a protocol of QEMU's for its {role} {name:?}");
                Err(self.only_for_qemu(feature, file))
            }
        }
    }

    fn only_for_qemu(&self, feature: String, file: &ImageFile) -> Error {
        let remedy = self.convert.clone();
        file.error(Problem::Feature { feature, remedy })
    }
}

enum Name<'a> {
    Plain(&'a Path),
    /// What follows `file:`, which QEMU does not join to the image's folder.
    AsItIs(&'a Path),
}

/// QEMU takes whatever comes before a colon for a protocol, unless a slash comes first.
pub(super) fn has_protocol(name: &Path) -> bool {
    let mut bytes = name.as_os_str().as_bytes().iter();
    bytes.find(|byte| b":/".contains(byte)) == Some(&b':')
}

/// As in QEMU, the folder is that of the path as it was given, also if that is a symbolic link.
fn beside(file: &ImageFile, name: &Path) -> PathBuf {
    file.path().with_file_name(name)
}
