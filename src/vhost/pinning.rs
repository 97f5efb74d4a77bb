//! Binds workers to the CPUs of `--pin`, spread evenly over all disks of the process.

use std::sync::Mutex;

use rustix::thread::{CpuSet, sched_setaffinity};

use crate::util::lock;

/// A CPU and its position in the list, which may name a CPU twice to give it more workers.
type Place = (usize, usize);

/// One for each worker that is pinned.
static TAKEN: Mutex<Vec<Place>> = Mutex::new(Vec::new());

/// A worker's claim on a CPU, which ends when it is dropped.
pub struct Pin(Place);

impl Pin {
    /// Claims the first of `cpus` that has the fewest workers. Nothing if the list is empty.
    pub fn claim(cpus: &[usize]) -> Option<Self> {
        let mut taken = lock(&TAKEN);
        let workers_on = |place: &Place| taken.iter().filter(|other| *other == place).count();
        let place = cpus.iter().copied().zip(0..).min_by_key(workers_on)?;
        taken.push(place);
        Some(Self(place))
    }

    pub fn bind_this_thread(&self) {
        let (cpu, _) = self.0;
        let mut cpus = CpuSet::new();
        if cpu < CpuSet::MAX_CPU {
            cpus.set(cpu);
        }
        if let Err(error) = sched_setaffinity(None, &cpus) {
            tracing::warn!("cannot pin a thread to CPU {cpu}: {error}");
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut taken = lock(&TAKEN);
        if let Some(index) = taken.iter().position(|place| *place == self.0) {
            taken.swap_remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Pin;

    #[test]
    fn workers_go_to_the_least_used_cpu() {
        let claim = || Pin::claim(&[700, 701]).unwrap();
        let [first, second, third] = [claim(), claim(), claim()];
        assert_eq!([first.0.0, second.0.0, third.0.0], [700, 701, 700]);
        drop((first, third));
        assert_eq!(claim().0.0, 700);
        assert!(Pin::claim(&[]).is_none());
    }
}
