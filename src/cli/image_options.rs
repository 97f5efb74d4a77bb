//! How to read the file of `--image`, for every command that has that option.

use std::path::Path;

use crate::ServerBuilder;
use crate::image::{self, Image};

#[derive(Debug, clap::Args)]
pub struct ImageOptions {
    /// Take the image for this format instead of guessing
    #[arg(long, value_name = "FORMAT", requires = "image")]
    pub image_format: Option<image::Format>,
    /// Open the backing and data files that a qcow2 image names; only for images that you trust
    #[arg(long, requires = "image")]
    pub image_follow_backing: bool,
}

impl ImageOptions {
    pub fn apply(&self, builder: ServerBuilder) -> ServerBuilder {
        let builder = builder.image_follow_backing(self.image_follow_backing);
        match self.image_format {
            Some(format) => builder.image_format(format),
            None => builder,
        }
    }

    pub fn open(&self, path: Option<&Path>) -> Result<Option<Image>, image::Error> {
        let options = image::OpenOptions {
            format: self.image_format,
            follow_backing: self.image_follow_backing,
        };
        path.map(|path| Image::open(path, options)).transpose()
    }
}
