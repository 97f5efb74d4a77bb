//! Random writes, discards, snapshots, forks, rollbacks, removals and restarts, against plain arrays.

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;

use super::*;

/// Three levels of nodes. Only the windows below are written, each around a seam in the tree.
const SIZE: u64 = (8 << 30) + 512;
const WINDOW: u64 = 8 * PAGE;
const WINDOWS: [u64; 4] = [
    0,
    (4 << 20) - WINDOW / 2,
    (4 << 30) - WINDOW / 2,
    SIZE - WINDOW,
];

/// The windows, end to end.
type Array = Vec<u8>;

struct Modelled {
    label: Vec<u8>,
    disk: Arc<Disk>,
    queue: Queue,
    bytes: Array,
    snapshots: Vec<(String, Array)>,
}

impl Modelled {
    fn new(label: Vec<u8>, disk: Arc<Disk>, bytes: Array, snapshots: Vec<(String, Array)>) -> Self {
        Self {
            label,
            queue: Queue::new(&disk),
            disk,
            bytes,
            snapshots,
        }
    }

    fn verify(&mut self) {
        let read = WINDOWS.map(|start| self.queue.read(start, WINDOW as usize));
        assert!(read.concat() == self.bytes);
        let names: Vec<_> = self
            .snapshots
            .iter()
            .map(|(name, _)| name.clone())
            .collect();
        assert_eq!(self.disk.snapshots(), names);
        for (name, bytes) in &self.snapshots {
            let (view, mut read) = (self.disk.view(Some(name)).unwrap(), vec![1; bytes.len()]);
            for (start, part) in WINDOWS.iter().zip(read.chunks_mut(WINDOW as usize)) {
                view.read_at(*start, part).unwrap();
            }
            assert!(read == *bytes, "snapshot {name}");
        }
    }
}

struct Model {
    random: Pcg64,
    options: PoolOptions,
    pool: Arc<Pool>,
    disks: Vec<Modelled>,
}

fn on_disk(index: usize) -> u64 {
    WINDOWS[index / WINDOW as usize] + index as u64 % WINDOW
}

impl Model {
    fn below(&mut self, bound: usize) -> usize {
        self.random.next_u32() as usize % bound
    }

    /// Whole sectors of the array, within one window unless `wide`.
    fn range(&mut self, wide: bool) -> Range<usize> {
        let (window, all) = (WINDOW as usize, WINDOWS.len() * WINDOW as usize);
        let start = self.below(all / 512) * 512;
        let limit = if wide {
            all
        } else {
            (start / window + 1) * window
        };
        start..start + (1 + self.below((limit - start) / 512)) * 512
    }

    fn step(&mut self, step: usize) {
        let (choice, which, pick) = (
            self.below(100),
            self.below(self.disks.len()),
            self.below(64),
        );
        let range = self.range(choice < 8);
        let disk_count = self.disks.len();
        let chosen = &mut self.disks[which];
        let snapshot = pick.checked_rem(chosen.snapshots.len());
        match (choice, snapshot) {
            (0..20, _) => {
                let how = [Zeroing::Discard, Zeroing::WriteZeroes, Zeroing::SecureErase][pick % 3];
                chosen
                    .queue
                    .zero(how, on_disk(range.start)..on_disk(range.end - 1) + 1)
                    .unwrap();
                chosen.bytes[range].fill(0);
            }
            (20..28, _) if chosen.snapshots.len() < 4 => {
                chosen.disk.snapshot(&step.to_string()).unwrap();
                chosen
                    .snapshots
                    .push((step.to_string(), chosen.bytes.clone()));
            }
            (28..33, Some(index)) => {
                chosen.disk.rollback(&chosen.snapshots[index].0).unwrap();
                chosen.bytes = chosen.snapshots[index].1.clone();
            }
            (33..40, Some(index)) => chosen
                .disk
                .remove_snapshot(&chosen.snapshots.remove(index).0)
                .unwrap(),
            (40..44, _) if disk_count < 5 => {
                let from = snapshot
                    .filter(|_| pick < 32)
                    .map(|index| &chosen.snapshots[index]);
                let label = step.to_string().into_bytes();
                let fork = chosen
                    .disk
                    .fork(from.map(|(name, _)| name.as_str()), &label)
                    .unwrap();
                let bytes = from.map_or(&chosen.bytes, |(_, bytes)| bytes).clone();
                self.disks
                    .push(Modelled::new(label, fork, bytes, Vec::new()));
            }
            (44..47, _) if which != 0 => self.disks.remove(which).disk.destroy(),
            (47..57, _) => assert!(self.pool.memory().used > 0),
            (57..67, _) => chosen.verify(),
            _ => {
                chosen.bytes[range.clone()].fill(1 + (step % 255) as u8);
                chosen
                    .queue
                    .write(on_disk(range.start), &chosen.bytes[range])
                    .unwrap();
            }
        }
    }

    /// Closes the state file and opens it again.
    fn restart(self) -> Self {
        let Self {
            random,
            options,
            pool,
            disks,
        } = self;
        let used = pool.memory().used;
        let kept: Vec<_> = disks
            .into_iter()
            .map(|disk| (disk.label, disk.bytes, disk.snapshots))
            .collect();
        drop(pool);
        let opened = Pool::open(&options).unwrap();
        let pool = opened.pool;
        assert!(
            !opened.fresh
                && opened
                    .labels
                    .iter()
                    .eq(kept[1..].iter().map(|disk| &disk.0))
        );
        assert_eq!(
            pool.memory().used,
            used,
            "the walk finds the pages that were counted"
        );
        let disks = kept.into_iter().map(|(label, bytes, snapshots)| {
            let disk = pool.reopen_fork(&label, settings()).unwrap();
            Modelled::new(label, disk, bytes, snapshots)
        });
        Self {
            random,
            options,
            disks: disks.collect(),
            pool,
        }
    }
}

fn run(seed: u64, state: Option<&Path>) {
    let options = options(SIZE, 16 << 20, state);
    let pool = Pool::open(&options).unwrap().pool;
    pool.start_background().unwrap();
    pool.mark_ready();
    let blank = vec![0; WINDOWS.len() * WINDOW as usize];
    let disks = vec![Modelled::new(
        Vec::new(),
        pool.main_disk(settings()),
        blank,
        Vec::new(),
    )];
    let mut model = Model {
        random: Pcg64::seed_from_u64(seed),
        options,
        pool,
        disks,
    };
    for step in 1..=1500 {
        model.step(step);
        if state.is_some() && step % 100 == 0 {
            model = model.restart();
        }
    }
    for disk in &mut model.disks {
        disk.verify();
    }

    for fork in model.disks.drain(1..) {
        fork.disk.destroy();
    }
    let main = &mut model.disks[0];
    for (name, _) in &main.snapshots {
        main.disk.remove_snapshot(name).unwrap();
    }
    main.queue.zero(Zeroing::Discard, 0..SIZE).unwrap();
    assert_eq!(
        model.pool.memory().used,
        PAGE,
        "seed {seed}: only the record is left"
    );
}

#[test]
fn disks_and_snapshots_match_plain_arrays_and_no_page_leaks() {
    for seed in 0..6 {
        run(seed, None);
    }
}

#[test]
fn they_also_do_across_restarts_from_a_state_file() {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    for seed in 6..9 {
        run(seed, Some(&folder.path().join(seed.to_string())));
    }
}
