//! Remembers what each sector and inode is, as the events reveal it.
//!
//! A block changes roles when it is freed and reused, so the latest claim on a
//! sector wins, and a request must be named when it is met.

use std::collections::HashMap;
use std::ops::Range;

use crate::util::RangeMap;

/// What some sectors hold: `journal`, or the `data` of an inode.
#[derive(Clone, Debug, PartialEq)]
pub struct Role {
    pub kind: String,
    pub ino: Option<u64>,
}

#[derive(Default)]
pub struct Names {
    claims: RangeMap<Option<Role>>,
    files: HashMap<u64, String>,
}

impl Names {
    pub fn name_file(&mut self, ino: u64, name: &str) {
        self.files.insert(ino, name.to_owned());
    }

    /// `"a" (inode 12)`, or `inode 12` if no event has named it.
    pub fn file(&self, ino: u64) -> String {
        match self.files.get(&ino) {
            Some(name) => format!("{name:?} (inode {ino})"),
            None => format!("inode {ino}"),
        }
    }

    pub fn claim(&mut self, sectors: Range<u64>, role: Role) {
        self.claims.set(sectors, Some(role));
    }

    /// What `sectors` hold, in disk order.
    pub fn describe(&self, sectors: Range<u64>) -> Vec<String> {
        let mut roles: Vec<Role> = self
            .claims
            .get(sectors)
            .filter_map(|(_, role)| role)
            .collect();
        roles.dedup();
        let describe = |role: &Role| match role.ino {
            Some(ino) => format!("{} of {}", role.kind, self.file(ino)),
            None => role.kind.clone(),
        };
        roles.iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_block_takes_its_new_name_and_its_neighbours_keep_theirs() {
        let mut names = Names::default();
        names.name_file(5, "a");
        names.claim(
            0..24,
            Role {
                kind: "data".into(),
                ino: Some(5),
            },
        );
        names.claim(
            8..16,
            Role {
                kind: "directory".into(),
                ino: None,
            },
        );
        let data = r#"data of "a" (inode 5)"#;
        assert_eq!(names.describe(4..20), [data, "directory", data]);
        assert_eq!(names.describe(8..16), ["directory"]);
        assert!(names.describe(24..32).is_empty());
    }
}
