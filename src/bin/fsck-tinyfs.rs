//! Checks and repairs a tinyfs filesystem. It is installed as `fsck.tinyfs`.

fn main() -> std::process::ExitCode {
    radixblk::fsck_main()
}
