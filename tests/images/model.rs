//! Disks on generated bases against plain arrays, through all that can happen to them.

use std::fs;

use crate::generate::{Chain, Dice};
use crate::support::{Client, Server, assert_same, pattern, wait_until};
use crate::{seeds, shell_at};

const STEPS: u32 = 60;
const MAX_DISKS: usize = 3;

struct Snapshot {
    name: String,
    bytes: Vec<u8>,
    /// An export of it, once there is one.
    file: Option<String>,
}

struct Disk {
    name: String,
    guest: Option<Client>,
    bytes: Vec<u8>,
    snapshots: Vec<Snapshot>,
}

struct Model {
    dice: Dice,
    server: Server,
    disks: Vec<Disk>,
    /// Makes the names of snapshots, forks and files.
    step: u32,
}

#[test]
fn disks_on_a_base_and_their_exports_agree_with_arrays() {
    for seed in seeds("TEST_BASE_SEEDS", 6) {
        println!("seed {seed}");
        let mut model = Model::new(seed);
        while model.step < STEPS {
            model.step += 1;
            model.act();
        }
        model.compare_all();
    }
}

impl Model {
    fn new(seed: u64) -> Self {
        let (mut dice, folder) = (Dice::new(seed), tempfile::tempdir_in("/dev/shm").unwrap());
        let chain = Chain::generate(&mut dice, folder.path(), false);
        let mut bytes = chain.contents(folder.path()).unwrap();
        bytes.resize(bytes.len() + dice.pick(&[0, 0, 512, 5 << 20]), 0);
        // An overlay can name only a path in UTF-8.
        let base = chain.top.with_file_name("base");
        fs::rename(&chain.top, &base).unwrap();
        let options = [
            format!("--base={}", base.display()),
            format!("--size={}", bytes.len()),
            "--image-follow-backing".to_owned(),
            "--state=state".to_owned(),
        ];
        Self {
            dice,
            server: Server::start_in(folder, &options),
            disks: vec![Disk::new("disk".to_owned(), bytes)],
            step: 0,
        }
    }

    fn act(&mut self) {
        let index = self.dice.below(self.disks.len() as u64) as usize;
        let snapshots = self.disks[index].snapshots.len() as u64;
        let snapshot = (snapshots > 0).then(|| self.dice.below(snapshots) as usize);
        match (self.dice.below(24), snapshot) {
            (0..=1, _) => self.snapshot(index),
            (2, Some(snapshot)) => self.rollback(index, snapshot),
            (3, _) if self.disks.len() < MAX_DISKS => self.fork(index, snapshot),
            (4, _) => self.kill(),
            (5..=7, _) => self.export(index, snapshot),
            _ => self.request(index),
        }
    }

    fn request(&mut self, index: usize) {
        let disk = &mut self.disks[index];
        let socket = self.server.path(&disk.name);
        let guest = disk.guest.get_or_insert_with(|| Client::connect(&socket));
        let (offset, len) = self.dice.range(disk.bytes.len() as u64);
        let bytes = &mut disk.bytes[offset as usize..][..len as usize];
        let kind = self.dice.below(8);
        match kind {
            0..=1 => {}
            2..=4 => bytes.copy_from_slice(&pattern(self.step.into(), len as usize)),
            _ => bytes.fill(0),
        }
        match kind {
            0..=1 => assert_same(&guest.read(offset, len as usize).unwrap(), bytes),
            2..=5 => guest.write(offset, bytes).unwrap(),
            6 => guest.discard(offset, len).unwrap(),
            _ => guest
                .write_zeroes(offset, len, self.dice.one_in(2))
                .unwrap(),
        }
    }

    fn snapshot(&mut self, index: usize) {
        let name = format!("snapshot{}", self.step);
        self.run(index, "snapshot", &name);
        let disk = &mut self.disks[index];
        let (bytes, file) = (disk.bytes.clone(), None);
        disk.snapshots.push(Snapshot { name, bytes, file });
    }

    fn rollback(&mut self, index: usize, snapshot: usize) {
        let name = &self.disks[index].snapshots[snapshot].name;
        self.run(index, "rollback", &format!("{name} --force"));
        let disk = &mut self.disks[index];
        disk.bytes = disk.snapshots[snapshot].bytes.clone();
    }

    fn fork(&mut self, index: usize, snapshot: Option<usize>) {
        let name = format!("fork{}", self.step);
        let (from, bytes) = self.disks[index].state(snapshot);
        self.run(index, "fork", &format!("{name} {from}"));
        self.disks.push(Disk::new(name, bytes.to_vec()));
    }

    fn kill(&mut self) {
        for disk in &mut self.disks {
            disk.guest = None;
            // Otherwise the next server would keep the disk for this guest, for some seconds.
            let served = radixblk::Disk::connect(self.server.path(&disk.name)).unwrap();
            wait_until("the guest has left", || !served.stat().unwrap().attached);
        }
        self.server.restart();
        self.compare_all();
    }

    fn export(&mut self, index: usize, snapshot: Option<usize>) {
        let snapshot = snapshot.filter(|_| self.dice.one_in(2));
        let disk = &self.disks[index];
        let mut kinds = vec!["--changes".to_owned(), "--format qcow2".to_owned()];
        for Snapshot { name, file, .. } in &disk.snapshots {
            if let Some(file) = file {
                kinds.extend(vec![format!("--since {name} --backing {file}"); 2]);
            }
        }
        let kind = &kinds[self.dice.below(kinds.len() as u64) as usize];
        let (file, (from, bytes)) = (format!("export{}", self.step), disk.state(snapshot));
        fs::write(self.server.path("array"), bytes).unwrap();
        let script = format!(
            "radixblk export {disk} {file} {from} {kind}; qemu-img check {file}
             qemu-img compare -f qcow2 -F raw {file} array
             radixblk export {disk} - {from} | cmp - array",
            disk = disk.name
        );
        shell_at(&self.server, &script).success();
        if let Some(snapshot) = snapshot {
            self.disks[index].snapshots[snapshot].file = Some(file);
        }
    }

    fn compare_all(&self) {
        for disk in &self.disks {
            let served = radixblk::Disk::connect(self.server.path(&disk.name)).unwrap();
            assert_same(&served.read(0, disk.bytes.len()).unwrap(), &disk.bytes);
            for Snapshot { name, bytes, .. } in &disk.snapshots {
                assert_same(&served.read_snapshot(name, 0, bytes.len()).unwrap(), bytes);
            }
        }
    }

    fn run(&self, index: usize, verb: &str, arguments: &str) {
        let script = format!("radixblk {verb} {} {arguments}", self.disks[index].name);
        shell_at(&self.server, &script).success();
    }
}

impl Disk {
    fn new(name: String, bytes: Vec<u8>) -> Self {
        Self {
            name,
            guest: None,
            bytes,
            snapshots: Vec::new(),
        }
    }

    /// The option that chooses a snapshot or the present, and the bytes of that.
    fn state(&self, snapshot: Option<usize>) -> (String, &[u8]) {
        match snapshot.map(|snapshot| &self.snapshots[snapshot]) {
            Some(Snapshot { name, bytes, .. }) => (format!("--from {name}"), bytes),
            None => (String::new(), &self.bytes),
        }
    }
}
