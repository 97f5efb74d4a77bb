//! An image as the base of a store: read through on demand, and never changed.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Once;

use super::{Image, Source};
use crate::store::{Base, BaseRead};

pub struct BaseImage {
    image: Image,
    real_path: PathBuf,
    /// A guest retries and reads ahead, so one fault would otherwise fill the log.
    first_failure: Once,
}

impl BaseImage {
    pub fn new(image: Image) -> io::Result<Self> {
        // A link such as `latest.qcow2` may be pointed elsewhere later. But the names in a
        // chain start from the folder of the link, so there it has to stay.
        let real_path = match image.files().count() {
            1 => image.path().canonicalize(),
            _ => std::path::absolute(image.path()),
        };
        Ok(Self {
            real_path: real_path.or_else(|_| std::path::absolute(image.path()))?,
            image,
            first_failure: Once::new(),
        })
    }

    pub fn image(&self) -> &Image {
        &self.image
    }

    /// The path by which another process finds the base, from any folder.
    pub fn real_path(&self) -> &Path {
        &self.real_path
    }
}

impl Base for BaseImage {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn read(&self, reads: &mut [BaseRead]) {
        let targets = reads.iter().map(|read| (read.offset, read.target));
        for (index, error) in self.image.read_all(targets) {
            reads[index].failed = true;
            // Guest memory that has gone is the front end's fault, and is logged as that.
            if !error.is_bad_address() {
                self.first_failure.call_once(|| {
                    tracing::error!(
                        "a read of the base at byte {} failed, and others may, unlogged: {error}",
                        reads[index].offset
                    );
                });
            }
        }
    }

    fn cause_of_failure(&self, read: &BaseRead) -> Option<String> {
        let failures = self
            .image
            .read_all([(read.offset, read.target)].into_iter());
        failures.first().map(|(_, error)| error.to_string())
    }

    fn next_data(&self, offset: u64) -> Option<Range<u64>> {
        self.image.next_data(offset)
    }
}
