//! The messages of the control socket, shared by both ends.
//!
//! Every name here is a promise to other programs. Within a version, replies may gain fields and
//! requests may gain optional ones. A request with an unknown field is refused, so that a typing
//! mistake cannot turn it into another request.

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use super::fault_rule::{Effect, FaultRule, Operation, When};
use crate::disk::TraceEvent;

pub const VERSION: u64 = 1;

/// The most bytes in a request, with its newline.
pub const MAX_REQUEST: usize = 64 << 10;

/// The most cells in the map of a [`Status`].
pub const MAX_MAP_CELLS: usize = 4096;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    Stat {
        #[serde(default)]
        map_cells: usize,
    },
    Snapshot {
        name: String,
    },
    Rollback {
        name: String,
        #[serde(default)]
        force: bool,
    },
    /// Carries two listening sockets: the new disk's, which is bound at `socket`, and its control
    /// socket.
    Fork {
        socket: String,
        from: Option<String>,
    },
    RemoveSnapshot {
        name: String,
    },
    /// Removes the fork at `socket`, or else the disk that this control socket belongs to.
    RemoveFork {
        socket: Option<String>,
        #[serde(default)]
        force: bool,
    },
    /// Carries the descriptor to write to.
    Export {
        from: Option<String>,
    },
    AddFault {
        rule: FaultRule,
    },
    ListFaults {},
    ClearFaults {
        id: Option<u32>,
    },
    PowerCut {
        #[serde(default)]
        keep: Keep,
        #[serde(default)]
        seed: u64,
    },
    PowerOn {},
    Mark {
        text: String,
    },
    Trace {},
}

impl Request {
    /// Reads one line of the protocol.
    pub fn parse(line: &[u8]) -> Result<Self, ErrorReply> {
        let malformed = |error: serde_json::Error| ErrorReply::new(Code::BadRequest, error);
        let mut fields: serde_json::Map<_, _> = serde_json::from_slice(line).map_err(malformed)?;
        if fields.remove("version") != Some(VERSION.into()) {
            let message = format!("this server needs \"version\": {VERSION} in every request");
            return Err(ErrorReply::new(Code::BadVersion, message));
        }
        serde_json::from_value(Value::Object(fields)).map_err(malformed)
    }

    /// The request as it is sent.
    pub fn versioned(&self) -> impl Serialize {
        #[derive(Serialize)]
        struct Versioned<'a> {
            version: u64,
            #[serde(flatten)]
            request: &'a Request,
        }
        Versioned {
            version: VERSION,
            request: self,
        }
    }
}

/// Which of the unflushed writes survive a power cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Keep {
    /// Lose them all
    #[default]
    None,
    /// Keep them all
    All,
    /// Keep, lose or tear each one, as the seed decides
    Random,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "reply", rename_all = "kebab-case")]
pub enum Reply {
    /// `elapsed_ns` is the time that the request took inside the server.
    Done {
        elapsed_ns: u64,
    },
    Error(ErrorReply),
    Stat(Box<Status>),
    /// Comes any number of times before the last reply to an export.
    Progress {
        offset: u64,
        size: u64,
    },
    FaultAdded {
        id: u32,
    },
    Faults {
        faults: Vec<ListedFault>,
    },
    PowerCut {
        kept: u64,
        lost: u64,
        torn: u64,
    },
    /// Tracing is on: every request from now on is followed by an `Event`.
    Tracing {},
    Event {
        event: TraceEvent,
    },
}

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct ErrorReply {
    pub code: Code,
    pub message: String,
}

impl ErrorReply {
    pub fn new(code: Code, message: impl ToString) -> Self {
        let message = message.to_string();
        Self { code, message }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Code {
    BadRequest,
    BadVersion,
    /// A guest is running on the disk; `force` overrides this.
    InUse,
    /// Too many clients.
    Busy,
    #[serde(other)]
    Failed,
}

/// All that `stat` knows of one disk. Sizes are in bytes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub socket: String,
    pub pid: u32,
    pub is_fork: bool,
    pub size: u64,
    pub block_size: u32,
    pub serial: String,
    pub read_only: bool,
    pub volatile_cache: bool,
    pub powered: bool,
    /// A front end is connected.
    pub attached: bool,
    /// The front end has started a queue: its guest is neither paused nor still without a driver.
    pub running: bool,
    /// Data and index of all disks and snapshots in the process.
    pub memory_used: u64,
    pub memory_limit: u64,
    pub data_bytes: u64,
    /// The part of `data_bytes` that a snapshot or another disk has too.
    pub shared_bytes: u64,
    pub snapshots: Vec<String>,
    /// The sockets of all forks in the process.
    pub forks: Vec<String>,
    pub fault_rules: usize,
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub discards: u64,
    pub write_zeroes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub discarded_bytes: u64,
    pub errors: u64,
    /// For equal slices of the disk, the part of each that holds data.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub map: Vec<f32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ListedFault {
    pub id: u32,
    pub rule: FaultRule,
    /// How many requests the rule has acted on.
    pub hits: u64,
}
