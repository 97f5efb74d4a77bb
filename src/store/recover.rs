//! Takes over the trees that an earlier process left in a state file.
//!
//! Every change to a tree is one store, so the trees are whole however that process ended. The
//! reference counts and free lists died with it; one walk rebuilds them, visiting each node once.
//! The walk trusts nothing, and the file is not changed until all of it has proved sound.

use std::sync::atomic::Ordering::Acquire;

use super::arena::{Arena, PAGE_SIZE, PageId};
use super::catalog::{FIRST_FREE_PAGE, Listing, Record};
use super::state::{Problem, StateError, StateFile};
use super::{Config, tree};

/// What the walk knows a page to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Hole,
    Unused,
    Record,
    Level(u8),
}

struct Walk<'a> {
    arena: &'a Arena,
    roles: Vec<Role>,
    has_base: bool,
}

/// Returns the listed volumes, oldest first, and makes all other pages free.
pub fn recover(
    arena: &mut Arena,
    state: &StateFile,
    config: &Config,
) -> Result<Vec<(Record, Listing)>, StateError> {
    let mut walk = Walk {
        arena,
        roles: Vec::new(),
        has_base: config.base.is_some(),
    };
    for extent in state.extents() {
        let [start, end] = [extent.start, extent.end].map(|byte| byte as usize / PAGE_SIZE);
        walk.roles.resize(start, Role::Hole);
        walk.roles.resize(end, Role::Unused);
    }
    let records = walk
        .catalog(tree::height_for(config.size) as u8)
        .map_err(|what| state.refuse(Problem::Damaged(what)))?;
    let roles = walk.roles;
    for (record, _) in &records {
        tree::disown(record.root(arena));
    }
    let in_use = |page: PageId| {
        matches!(
            roles.get(page as usize),
            Some(Role::Record | Role::Level(_))
        )
    };
    let last = (0..roles.len() as PageId).rfind(|&page| in_use(page));
    arena.resume(last.map_or(0, |last| last + 1), in_use);
    Ok(records)
}

impl Walk<'_> {
    fn catalog(&mut self, height: u8) -> Result<Vec<(Record, Listing)>, &'static str> {
        let mut records = Vec::new();
        for (slot, page) in Record::published(self.arena) {
            if !self.meet(page, Role::Record)? {
                return Err("a record is listed twice");
            }
            let (record, listing) =
                Record::read(self.arena, slot, page).ok_or("a record's checksum is wrong")?;
            let root = record.root(self.arena).load(Acquire);
            if root == tree::ZEROS {
                return Err("a root is missing");
            }
            self.subtree(root, height)?;
            records.push((record, listing));
        }
        records.sort_by_key(|(record, _)| record.id);
        match records.first() {
            Some((_, main)) if main.owner == 0 && main.name.is_empty() => Ok(records),
            _ => Err("the main disk is missing"),
        }
    }

    fn subtree(&mut self, entry: u32, level: u8) -> Result<(), &'static str> {
        if entry == tree::ZEROS && !self.has_base {
            return Err("a page is missing");
        }
        let Some(page) = tree::target(entry) else {
            return Ok(());
        };
        if !self.meet(page, Role::Level(level))? {
            self.arena.add_reference(page);
        } else if level > 0 {
            for child in self.arena.node(page) {
                self.subtree(child.load(Acquire), level - 1)?;
            }
        }
        Ok(())
    }

    /// Notes that `page` has `role`. Returns whether that is news.
    fn meet(&mut self, page: PageId, role: Role) -> Result<bool, &'static str> {
        let known = self.roles.get_mut(page as usize);
        match known.filter(|_| page >= FIRST_FREE_PAGE) {
            None | Some(Role::Hole) => Err("a page is missing"),
            Some(known @ Role::Unused) => {
                *known = role;
                Ok(true)
            }
            Some(known) if *known == role => Ok(false),
            Some(_) => Err("a page has two uses"),
        }
    }
}
