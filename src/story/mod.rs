//! Joins a guest kernel's trace with the back end's into one story, which
//! follows each system call down to the radix pages. `guest/run --trace`
//! records the two traces and runs this.
//!
//! `ftrace` reads the guest's events and `join` pairs its block requests with
//! the back end's. `narrate` sorts them into the scenes of `scene`, in the
//! words of `guest` and `request`, with blocks named by `names`. `chrome`
//! writes the scenes for Perfetto.

mod chrome;
mod ftrace;
mod guest;
mod join;
mod names;
mod narrate;
mod request;
mod scene;
#[cfg(test)]
mod tests;

use std::io::{self, Write};

use join::Joined;
use scene::{Scene, counted};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the disk's trace is not the output of `radixblk trace --json`: {0}")]
    DiskTrace(#[from] serde_json::Error),
    #[error("the guest's trace lacks the two serial number requests that mark its start and end")]
    GuestFence,
    #[error(
        "the disk's trace lacks the serial number requests that mark the guest's start and end"
    )]
    DiskFence,
}

pub struct Story {
    scenes: Vec<Scene>,
    summary: String,
}

impl Story {
    pub fn write_chrome_trace(&self, out: impl Write) -> io::Result<()> {
        chrome::write(&self.scenes, out)
    }

    pub fn write_text(&self, mut out: impl Write) -> io::Result<()> {
        for scene in &self.scenes {
            write!(out, "{scene}")?;
        }
        writeln!(out, "{}", self.summary)?;
        out.flush()
    }
}

/// `disk_trace` is the output of `radixblk trace --json`.
pub fn tell(guest_trace: &str, disk_trace: &[u8]) -> Result<Story, Error> {
    let events = ftrace::parse(guest_trace);
    let mut served = serde_json::Deserializer::from_slice(disk_trace)
        .into_iter()
        .collect::<Result<Vec<_>, _>>()?;
    join::gather_ranges(&mut served);
    let joined = join::join(&events, &served)?;
    Ok(Story {
        scenes: narrate::narrate(&joined),
        summary: summary(&joined, ftrace::dropped(guest_trace)),
    })
}

/// Says how complete the story is.
fn summary(joined: &Joined, dropped_in_guest: u64) -> String {
    let requests = joined.requests.values();
    let alone = requests.filter(|request| request.partner.is_none()).count() + joined.unclaimed;
    let requests = counted(joined.requests.len() as u64, "block request");
    let summary = format!("{requests}, {alone} without a partner");
    match (dropped_in_guest, joined.lost) {
        (0, 0) => summary,
        (guest, disk) => {
            format!("{summary}; events lost: {guest} in the guest, {disk} in the back end")
        }
    }
}
