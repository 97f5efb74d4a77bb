//! `--extract` on hostile images: nothing lands outside the folder, and no privilege inside.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use crate::folder::{self, A_FILE, B_FILE, FIFO, ROOT};
use crate::format::{EXTENT_UNWRITTEN, MAX_FILE_SIZE};
use crate::image::Image;

fn names_beside(image: &Image) -> Vec<String> {
    let entries = fs::read_dir(image.beside("")).unwrap().flatten();
    let mut names: Vec<_> = entries
        .map(|it| it.file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn a_name_cannot_be_a_path() {
    for hostile in [".", "..", "../escaped", "a\0b"] {
        let source = tempfile::tempdir().unwrap();
        let harmless = "x".repeat(hostile.len());
        fs::create_dir(source.path().join(&harmless)).unwrap();
        fs::write(source.path().join(&harmless).join("file"), "data").unwrap();
        let image = Image::of(source.path());
        image.entry(ROOT, &harmless, |_, name| {
            name.copy_from_slice(hostile.as_bytes())
        });

        assert_eq!(image.fsck(&["--extract", "out"]).code, Some(4));
        assert_eq!(names_beside(&image), ["image", "out"]);
        assert_eq!(
            fs::read(image.beside("out/lost+found/#2/file")).unwrap(),
            b"data"
        );
    }
}

#[test]
fn a_file_cannot_be_written_through_a_link_of_its_name() {
    for (from, to) in [("f", "l"), ("l", "f")] {
        let source = tempfile::tempdir().unwrap();
        symlink("../escaped", source.path().join("l")).unwrap();
        fs::write(source.path().join("f"), "data").unwrap();
        let image = Image::of(source.path());
        image.entry(ROOT, from, |_, name| name.copy_from_slice(to.as_bytes()));

        assert_eq!(image.fsck(&["--extract", "out"]).code, Some(4));
        assert_eq!(names_beside(&image), ["image", "out"]);
    }
}

#[test]
fn a_folder_that_holds_anything_is_refused() {
    let image = Image::varied();
    image.fsck(&["--extract", "."]).failure(8, "not empty");
    assert_eq!(names_beside(&image), ["image"]);
}

#[test]
fn set_id_bits_and_device_files_are_left_out() {
    let image = Image::varied();
    image.inode(A_FILE, |it| it.mode.set(0o106755));
    image.inode(FIFO, |it| it.mode.set(0o060666));
    image.entry(ROOT, "fifo", |entry, _| entry.r#type = 6);
    image
        .fsck(&["--extract", "out"])
        .failure(0, "leaving out a device file");
    assert_eq!(image.beside("out/a").metadata().unwrap().mode(), 0o100755);
    assert!(!image.beside("out/fifo").exists());
}

#[test]
fn holes_and_unwritten_extents_take_no_space() {
    let image = Image::varied();
    image.inode(B_FILE, |it| it.size.set(MAX_FILE_SIZE));
    image.extent(A_FILE, |it| it.flags.set(EXTENT_UNWRITTEN));
    let out = image.extract();
    let status = out.join("b").metadata().unwrap();
    assert_eq!((status.len(), status.blocks()), (MAX_FILE_SIZE, 8));
    assert_eq!(fs::read(out.join("a")).unwrap(), [0; 10_000]);
}

#[test]
fn a_path_too_long_for_the_host_costs_only_that_path() {
    let source = folder::varied();
    fs::create_dir_all(source.path().join(vec!["d".repeat(250); 15].join("/"))).unwrap();
    let image = Image::of(source.path());
    let out = vec!["o".repeat(250); 2].join("/");
    image
        .fsck(&["--extract", &out])
        .failure(8, "File name too long");
    assert_eq!(
        fs::read(image.beside(&out).join("dir/inner/deep")).unwrap(),
        b"deep"
    );
}
