//! `radixblk stat`: the status of a disk in four forms, all made from one reply.

mod prometheus;
mod table;
mod watch;

use std::time::Duration;

use super::error::Result;
use super::print_line;
use super::requests::{DiskSocket, unexpected};
use super::units::parse_duration;
use crate::control::protocol::{Reply, Request, Status};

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
        if self.watch {
            return watch::run(&self.disk, self.interval.unwrap_or(Duration::from_secs(1)));
        }
        let status = fetch(&self.disk, 0)?;
        print_line(if self.json {
            serde_json::to_string(&status)?
        } else if self.prometheus {
            prometheus::render(&status)
        } else {
            table::render(&table::rows(&status, usize::MAX))
        })
    }
}

fn fetch(disk: &DiskSocket, map_cells: usize) -> Result<Status> {
    match disk.call(&Request::Stat { map_cells })? {
        Reply::Stat(status) => Ok(*status),
        other => unexpected(other),
    }
}
