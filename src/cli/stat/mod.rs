//! `radixblk stat`: the status of a disk in four forms, all made from one reply.

mod prometheus;
mod table;
mod watch;

use std::time::Duration;

use super::error::Result;
use super::print_line;
use super::requests::DiskSocket;
use super::units::parse_duration;

/// Show a disk's size, memory, snapshots, forks, guest and requests
#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    disk: DiskSocket,
    /// Print one JSON object
    #[arg(long, group = "form")]
    json: bool,
    /// Print Prometheus metrics
    #[arg(long, group = "form")]
    prometheus: bool,
    /// Keep showing it, with rates and a map of where the data lies
    #[arg(long, group = "form")]
    watch: bool,
    /// Time between two updates of --watch [default: 1s]
    #[arg(long, value_name = "TIME", requires = "watch", value_parser = parse_duration)]
    interval: Option<Duration>,
}

impl Arguments {
    pub fn run(self) -> Result {
        let disk = self.disk.connect()?;
        if self.watch {
            return watch::run(&disk, self.interval.unwrap_or(Duration::from_secs(1)));
        }
        let status = disk.stat()?;
        print_line(if self.json {
            serde_json::to_string(&status)?
        } else if self.prometheus {
            prometheus::render(&status)
        } else {
            table::render(&table::rows(&status, usize::MAX))
        })
    }
}
