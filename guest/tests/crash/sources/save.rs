//! Overwrites a file in place through a buffer.

use std::fs::File;
use std::io::{self, BufWriter, Write};

fn save(path: &str) -> io::Result<()> {
    let mut file = BufWriter::new(File::create(path)?); // opens
    writeln!(file, "the new contents of {path}")?;
    file.flush()
}

fn main() {
    save("file").unwrap();
}
