//! Makes a tinyfs filesystem. It is installed as `mkfs.tinyfs`.

fn main() -> std::process::ExitCode {
    radixblk::mkfs_main()
}
