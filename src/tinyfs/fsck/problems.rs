//! The damage found so far. Only the first problems are kept in words, so memory stays bounded.

use std::fmt::Display;

const MOST_KEPT: usize = 1000;

#[derive(Default)]
pub struct Problems {
    kept: Vec<String>,
    count: usize,
}

impl Problems {
    pub fn add(&mut self, problem: impl Display) {
        self.count += 1;
        if self.kept.len() < MOST_KEPT {
            self.kept.push(problem.to_string());
        }
    }

    pub fn add_for(&mut self, inode: u32, problem: impl Display) {
        self.add(format_args!("inode {inode}: {problem}"));
    }

    /// Notes a problem if a field of an inode is not what it should be. Returns whether it is.
    pub fn expect(&mut self, inode: u32, field: &str, is: u64, should_be: u64) -> bool {
        if is != should_be {
            self.add_for(inode, format_args!("{field} is {is}, not {should_be}"));
        }
        is == should_be
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn lines(&self) -> impl Iterator<Item = String> {
        let untold = self.count - self.kept.len();
        let last = (untold > 0).then(|| format!("and {untold} more"));
        self.kept.iter().cloned().chain(last)
    }
}
