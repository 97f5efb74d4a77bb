//! With `--state`, SIGKILL at any moment loses nothing that was acknowledged: no write, no
//! snapshot and no fork.
//!
//! The front ends keep their rings across each kill and reconnect, as QEMU does, so the requests
//! that were in flight complete after the restart and the models stay exact.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;
use virtio_bindings::virtio_blk::*;

use crate::support::*;

const KILLS: u64 = 100;
/// Each of a disk's two queues works on a window of its own, far enough from the other to have its
/// own index pages.
pub const WINDOW: usize = 256 << 10;
const WINDOW_STARTS: [u64; 2] = [0, 3 * GIB - WINDOW as u64 / 2];

/// One queue's window: what it must hold once `in_flight` have completed.
pub struct Window {
    start: u64,
    model: Vec<u8>,
    in_flight: VecDeque<Pending>,
}

impl Window {
    pub fn new(start: u64, model: Vec<u8>) -> Self {
        let in_flight = VecDeque::new();
        Self {
            start,
            model,
            in_flight,
        }
    }

    pub fn verify(&mut self, queue: &mut Queue) {
        for pending in self.in_flight.drain(..) {
            queue.finish(pending).unwrap();
        }
        assert_same(&queue.read(self.start, WINDOW).unwrap(), &self.model);
    }

    /// Writes and discards at random until the back end dies. Returns how many were acknowledged.
    pub fn load(&mut self, queue: &mut Queue, seed: u64, source: &[u8]) -> u64 {
        let (mut random, mut acknowledged) = (Pcg64::seed_from_u64(seed), 0);
        loop {
            while self.in_flight.len() < 8 {
                self.begin(queue, &mut random, source);
            }
            queue.ring.notify();
            match queue.finish(self.in_flight[0]) {
                Err(Failure::Disconnected) => return acknowledged,
                result => result.unwrap(),
            };
            self.in_flight.pop_front();
            acknowledged += 1;
        }
    }

    fn begin(&mut self, queue: &mut Queue, random: &mut Pcg64, source: &[u8]) {
        let mut below = |limit: usize| random.next_u64() as usize % limit;
        let len = 512 * (1 + below(32));
        let at = 512 * below((WINDOW - len) / 512);
        let (offset, bytes) = (self.start + at as u64, &mut self.model[at..at + len]);
        self.in_flight.push_back(if below(4) == 0 {
            bytes.fill(0);
            queue.begin(VIRTIO_BLK_T_DISCARD, 0, &range(offset, len as u64, 0), 0)
        } else {
            bytes.copy_from_slice(&source[below(source.len() - len)..][..len]);
            queue.begin(VIRTIO_BLK_T_OUT, offset / SECTOR, bytes, 0)
        });
    }
}

/// What a disk or a snapshot holds in its two windows.
type Contents = [Vec<u8>; 2];

/// A disk with its front end.
struct Guest {
    socket: PathBuf,
    client: Client,
    windows: [Window; 2],
}

impl Guest {
    fn attach(socket: PathBuf, contents: &Contents) -> Self {
        let client = Client::connect_with(&socket, ClientOptions::default().queues(2));
        let windows =
            [0, 1].map(|index| Window::new(WINDOW_STARTS[index], contents[index].clone()));
        Self {
            socket,
            client,
            windows,
        }
    }

    fn contents(&self) -> Contents {
        self.windows.each_ref().map(|window| window.model.clone())
    }

    fn verify(&mut self) {
        for (window, queue) in self.windows.iter_mut().zip(&mut self.client.queues) {
            window.verify(queue);
        }
    }
}

/// Makes and removes a snapshot and a fork until the back end dies, so that writes keep copying
/// and kills land inside these commands too.
fn churn(mut control: Control, fork: PathBuf) -> std::io::Result<()> {
    for number in 0.. {
        let fork = fork.with_added_extension(number.to_string());
        control.snapshot("churn")?;
        control.fork(&fork, None)?;
        control.remove("churn")?;
        control.remove_fork(&fork)?;
    }
    Ok(())
}

/// Loads all disks, and kills the server after `delay`. Returns the number of acknowledged requests.
fn kill_under_load(
    server: &mut Server,
    guests: [&mut Guest; 2],
    round: u64,
    delay: Duration,
) -> u64 {
    let source = &pattern(round, 64 << 10);
    let (control, fork) = (
        Control::connect(server.socket()),
        server.path(&format!("churn{round}")),
    );
    thread::scope(|scope| {
        let queues = guests
            .into_iter()
            .flat_map(|guest| guest.windows.iter_mut().zip(&mut guest.client.queues));
        let loads: Vec<_> = (4 * round..)
            .zip(queues)
            .map(|(seed, (window, queue))| scope.spawn(move || window.load(queue, seed, source)))
            .collect();
        scope.spawn(|| churn(control, fork));
        thread::sleep(delay);
        server.kill();
        loads.into_iter().map(|load| load.join().unwrap()).sum()
    })
}

/// Asserts that the acknowledged snapshot and fork are there, and removes what `churn` left.
fn tidy(server: &Server, control: &mut Control, fork: &Guest) {
    let status = server.stat();
    let names = |field: &str| serde_json::from_value::<Vec<String>>(status[field].clone()).unwrap();
    if names("snapshots") != ["kept"] {
        control.remove("churn").unwrap();
    }
    let kept = fs::canonicalize(&fork.socket).unwrap();
    for socket in names("forks").into_iter().map(PathBuf::from) {
        if fs::canonicalize(&socket).unwrap() != kept {
            control.remove_fork(&socket).unwrap();
        }
    }
}

#[test]
fn a_hundred_kills_under_load_lose_nothing_and_leak_nothing() {
    let mut server = Server::start_on_tmpfs(&[
        "--size",
        "4G",
        "--max-memory",
        "256M",
        "--state",
        "state",
        "--threads",
        "2",
    ]);
    let memory_used = |server: &Server| server.stat()["memory_used"].as_u64().unwrap();
    let empty = memory_used(&server);
    let mut control = Control::connect(server.socket());
    let mut main = Guest::attach(server.socket().into(), &[vec![0; WINDOW], vec![0; WINDOW]]);
    let (mut random, mut acknowledged) = (Pcg64::seed_from_u64(1), 0);

    for round in 0..KILLS {
        let (kept, fork_socket) = (main.contents(), server.path(&format!("fork{round}")));
        control.snapshot("kept").unwrap();
        control.fork(&fork_socket, None).unwrap();
        let mut fork = Guest::attach(fork_socket, &kept);

        let delay = Duration::from_micros(random.next_u64() % 40_000);
        acknowledged += kill_under_load(&mut server, [&mut main, &mut fork], round, delay);
        server.restart();
        control = Control::connect(server.socket());
        tidy(&server, &mut control, &fork);
        for guest in [&mut main, &mut fork] {
            guest.client.reconnect(&guest.socket).unwrap();
            guest.verify();
        }

        let reader = server.path(&format!("kept{round}"));
        control.fork(&reader, Some("kept")).unwrap();
        Guest::attach(reader.clone(), &kept).verify();
        control.remove_fork(&reader).unwrap();
        control.remove_fork(&fork.socket).unwrap();
        control.remove("kept").unwrap();
    }
    assert!(
        acknowledged > KILLS,
        "only {acknowledged} requests ran, which proves nothing"
    );

    for at in 0..4 {
        main.client.discard(at * GIB, GIB).unwrap();
    }
    wait_until("every page is free again", || memory_used(&server) <= empty);
}
