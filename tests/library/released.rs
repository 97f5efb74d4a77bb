//! The exports of version 0.1.0, which programs may have been written against.

use std::process::ExitCode;

use clap::CommandFactory;

#[test]
fn the_programs_and_their_definitions_are_still_exported() {
    let _: [fn() -> ExitCode; 3] = [radixblk::main, radixblk::mkfs_main, radixblk::fsck_main];
    assert_eq!(radixblk::command().get_name(), "radixblk");
    assert_eq!(radixblk::MkfsArguments::command().get_name(), "mkfs.tinyfs");
    assert_eq!(radixblk::FsckArguments::command().get_name(), "fsck.tinyfs");
}
