//! The `radixblk` program. All of it lives in the library's `cli` module.

fn main() -> std::process::ExitCode {
    radixblk::main()
}
