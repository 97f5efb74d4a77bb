//! An image of format version 1 that the kernel wrote, cut off with records in its journal.
//! samples/version-1.sh shows what it holds.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::process::Command;

use crate::image::Image;

pub fn version_1() -> Image {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/tinyfs/samples/version-1.img.gz"
    );
    let output = Command::new("gzip").args(["-dc", path]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    Image::holding(&output.stdout)
}

fn assert_holds_the_sample(root: &Path) {
    let text = |name: &str| fs::read_to_string(root.join(name)).unwrap();
    let status = |name: &str| root.join(name).symlink_metadata().unwrap();
    assert!(
        text("link/numbers")
            .lines()
            .eq((1..=2000).map(|number| number.to_string()))
    );
    let linked = status("hard-link");
    assert_eq!(
        (linked.mode(), linked.nlink(), linked.mtime()),
        (0o100640, 2, 4_102_444_800)
    );
    assert_eq!(
        root.join("long-link").read_link().unwrap(),
        Path::new(&format!("{:02000}", 7))
    );
    assert!(status("fifo").file_type().is_fifo());
    assert_eq!(text(&format!("many/{:0200}", 40)), "tagged\n");
    assert_eq!(status("tagged").nlink(), 41);
    let mut tag = [0; 3000];
    rustix::fs::getxattr(root.join("tagged"), "user.tag", &mut tag[..]).unwrap();
    assert_eq!(tag, format!("{:03000}", 7).as_bytes());
    assert_eq!(&text("sparse")[20 * 4096 - 1..], "\0island 20\n");
    assert_eq!(text("unwritten"), "\0".repeat(12_288));
    assert_eq!(text("journaled"), "first\nsecond\n");
    assert!(!root.join("orphan").exists());
}

#[test]
fn version_1_reads_the_same_before_and_after_replay() {
    let image = version_1();
    assert_holds_the_sample(&image.extract());
    assert!(image.fsck(&["-y"]).success().contains("journal records: 2"));
    assert_ne!(image.superblock(|it| it.first_orphan), 0);
    assert_holds_the_sample(&image.extract());
}
