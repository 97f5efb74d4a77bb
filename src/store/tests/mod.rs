//! Loom runs the real `tree` and `batch_lock` through the interleavings of two or three threads.
//!
//! The search is bounded: it tries every schedule with at most two preemptions, on a tree with one
//! level of nodes and two data pages. Writes race with each other, with discards, and with the
//! taking and removing of a snapshot. Deeper trees, the allocator and the state file are outside it.
//!
//! The two modules are compiled a second time here, on loom's atomics and on an arena of tiny pages: a node
//! has two entries and a data page two "sectors". The model test is in `disk::tests`.

#![allow(clippy::duplicate_mod, dead_code, unused_imports)]

mod arena;
#[path = "../batch_lock.rs"]
mod batch_lock;
#[path = "../tree/mod.rs"]
mod tree;

mod sync {
    pub use loom::sync::atomic::{AtomicBool, AtomicU32};
    pub use loom::sync::{Mutex, MutexGuard};

    pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        mutex.lock().unwrap()
    }
}

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arena::{Arena, Urgency};
use batch_lock::{BatchLock, BatchLocks};
use sync::{AtomicU32, Mutex};
use tree::{Leave, Local, Need, Subtree, Tree};

const HEIGHT: u32 = 1;
const BASE: u32 = 7;

struct World {
    arena: Arena,
    root: AtomicU32,
    base_pages: u64,
    node_lock: Mutex<()>,
    batch_locks: BatchLocks<Local>,
}

impl World {
    fn new() -> Arc<Self> {
        Self::on_base(0)
    }

    /// Every sector of the base holds `BASE`.
    fn on_base(base_pages: u64) -> Arc<Self> {
        Arc::new(Self {
            base_pages,
            arena: Arena::new(),
            root: AtomicU32::new(0),
            node_lock: Mutex::new(()),
            batch_locks: BatchLocks::new(),
        })
    }

    fn tree<'a>(&'a self, root: &'a AtomicU32) -> Tree<'a> {
        let (arena, node_lock) = (&self.arena, &self.node_lock);
        Tree {
            arena,
            root,
            height: HEIGHT,
            base_pages: self.base_pages,
            node_lock,
        }
    }

    fn write(&self, batch_lock: &BatchLock<Local>, sector: usize, value: u32) {
        let change = |page| self.arena.node(page)[sector].store(value, Relaxed);
        let from_base = |page| {
            for sector in self.arena.node(page) {
                sector.store(BASE, Relaxed);
            }
        };
        let mut local = self.batch_locks.enter(batch_lock);
        self.tree(&self.root)
            .write_part(&mut local, 0, Urgency::Normal, from_base, change)
            .unwrap();
    }

    fn discard(&self, batch_lock: &BatchLock<Local>, pages: Range<u64>) {
        let mut local = self.batch_locks.enter(batch_lock);
        let tree = self.tree(&self.root);
        tree.discard(&mut local, &pages, Leave::Zeros).unwrap();
    }

    fn sectors(&self, root: &AtomicU32) -> [u32; 2] {
        let page = self.tree(root).find(0, Need::Any);
        [0, 1].map(|sector| page.map_or(0, |page| self.arena.node(page)[sector].load(Relaxed)))
    }

    /// Returns the snapshot's root, and what the disk held at that instant.
    fn snapshot(&self) -> (AtomicU32, [u32; 2]) {
        self.batch_locks.pause(|_| {
            let root = AtomicU32::new(0);
            assert!(
                self.tree(&root)
                    .replace(self.tree(&self.root).share())
                    .is_none()
            );
            (root, self.sectors(&self.root))
        })
    }

    fn release(&self, subtrees: impl IntoIterator<Item = Subtree>) {
        for subtree in subtrees {
            subtree.release(&self.arena, &mut |page| self.arena.free(page));
        }
    }

    fn reclaim(&self) {
        self.release(self.batch_locks.pause(|workers| {
            let mut retired = Vec::new();
            for local in workers {
                retired.append(&mut local.retired);
                for index in local.emptied.drain(..) {
                    self.tree(&self.root).prune(index, &mut retired);
                }
            }
            retired
        }));
    }

    fn assert_no_leak(&self, roots: &[&AtomicU32]) {
        self.reclaim();
        self.release(
            roots
                .iter()
                .filter_map(|root| self.tree(root).replace(None)),
        );
        assert_eq!(self.arena.in_use(), 0);
    }
}

/// Two queues write 10 and 11 to the two sectors of page 0, while this thread does `meanwhile`.
fn race<R>(world: &Arc<World>, meanwhile: impl FnOnce() -> R) -> R {
    let queues = [0, 1].map(|sector| (sector, world.clone(), world.batch_locks.join()));
    let threads = queues.map(|(sector, world, batch_lock)| {
        loom::thread::spawn(move || world.write(&batch_lock, sector, 10 + sector as u32))
    });
    let result = meanwhile();
    for thread in threads {
        thread.join().unwrap();
    }
    assert_eq!(world.sectors(&world.root), [10, 11]);
    result
}

/// A world whose page 0 holds 1 and 2, and a snapshot that shares it.
fn shared_page() -> (Arc<World>, AtomicU32) {
    let world = World::new();
    let batch_lock = world.batch_locks.join();
    world.write(&batch_lock, 0, 1);
    world.write(&batch_lock, 1, 2);
    let (snapshot, _) = world.snapshot();
    (world, snapshot)
}

fn explore(scenario: fn()) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(2);
    model.check(scenario);
}

#[test]
fn loom_two_queues_write_one_absent_page() {
    explore(|| {
        let world = World::new();
        race(&world, || ());
        world.assert_no_leak(&[&world.root]);
    });
}

#[test]
fn loom_two_queues_write_one_shared_page_while_a_snapshot_is_taken() {
    explore(|| {
        let (world, old) = shared_page();
        let (new, instant) = race(&world, || world.snapshot());
        assert_eq!(world.sectors(&old), [1, 2]);
        assert_eq!(world.sectors(&new), instant);
        assert!([1, 10].contains(&instant[0]) && [2, 11].contains(&instant[1]));
        world.assert_no_leak(&[&world.root, &old, &new]);
    });
}

#[test]
fn loom_two_queues_write_one_shared_page_while_its_snapshot_is_removed() {
    explore(|| {
        let (world, old) = shared_page();
        race(&world, || world.release(world.tree(&old).replace(None)));
        world.assert_no_leak(&[&world.root]);
    });
}

#[test]
fn loom_a_whole_page_write_races_a_write_to_one_sector() {
    explore(|| {
        let (world, old) = shared_page();
        let (theirs, their_lock) = (world.clone(), world.batch_locks.join());
        let thread = loom::thread::spawn(move || theirs.write(&their_lock, 0, 10));
        let batch_lock = world.batch_locks.join();
        let fill = |page, _| {
            world
                .arena
                .node(page)
                .iter()
                .for_each(|sector| sector.store(20, Relaxed))
        };
        let tree = world.tree(&world.root);
        assert_eq!(
            tree.write_whole(&mut world.batch_locks.enter(&batch_lock), 0, 1, fill),
            Ok(1)
        );
        thread.join().unwrap();
        assert!([[20, 20], [10, 20]].contains(&world.sectors(&world.root)));
        assert_eq!(world.sectors(&old), [1, 2]);
        world.assert_no_leak(&[&world.root, &old]);
    });
}

/// One queue writes 10 to the first sector of page 0, while another discards `pages` and the
/// reclaimer then runs. Returns what page 0 holds.
fn write_during_discard(world: &Arc<World>, pages: Range<u64>) -> [u32; 2] {
    let (theirs, their_lock) = (world.clone(), world.batch_locks.join());
    let batch_lock = world.batch_locks.join();
    let thread = loom::thread::spawn(move || theirs.write(&their_lock, 0, 10));
    world.discard(&batch_lock, pages);
    world.reclaim();
    thread.join().unwrap();
    world.sectors(&world.root)
}

#[test]
fn loom_a_discard_of_a_shared_page_or_its_whole_node_races_a_write() {
    fn scenario(pages: Range<u64>) {
        let (world, old) = shared_page();
        let sectors = write_during_discard(&world, pages);
        assert!([[0, 0], [10, 0]].contains(&sectors), "{sectors:?}");
        assert_eq!(world.sectors(&old), [1, 2]);
        world.assert_no_leak(&[&world.root, &old]);
    }
    explore(|| scenario(0..1));
    explore(|| scenario(0..2));
}

#[test]
fn loom_a_discard_that_empties_a_node_loses_no_write_to_its_other_page() {
    explore(|| {
        let world = World::new();
        let (tree, batch_lock) = (world.tree(&world.root), world.batch_locks.join());
        let written = tree.write_whole(&mut world.batch_locks.enter(&batch_lock), 1, 1, |_, _| ());
        assert_eq!(written, Ok(1));
        assert_eq!(write_during_discard(&world, 1..2), [10, 0]);
        assert_eq!(tree.find(1, Need::Any), None);
        world.assert_no_leak(&[&world.root]);
    });
}

#[test]
fn loom_a_discard_hides_the_base_from_a_racing_write() {
    explore(|| {
        let world = World::on_base(2);
        let sectors = write_during_discard(&world, 0..2);
        assert!([[0, 0], [10, 0]].contains(&sectors), "{sectors:?}");
        assert_ne!(world.tree(&world.root).look_up(0), Err(tree::Kind::Base));
        world.assert_no_leak(&[&world.root]);
    });
}
