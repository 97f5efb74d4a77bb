//! What a workload's calls did to its files, for the model; and how to build a state of the model.
//!
//! A *node* is a file, a folder or a link, whatever its names. Unlike the number of an inode, that
//! of a node is never used again. Names and paths are escaped as those of a call are.

use super::wire::{Wire, wire_enums, wire_structs};

/// The node of the folder under test.
pub const TOP: u64 = 0;
pub const PAGE: u64 = 4096;
/// The model follows a workload until it has written or mapped so many bytes.
pub const MAX_BYTES: u64 = 128 << 20;

wire_enums! {
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    #[cfg_attr(not(in_guest), serde(rename_all = "kebab-case"))]
    pub enum Change {
        /// A name that was there before the run. Its folder is `TOP`, or was found earlier.
        Found { folder: u64, name: String, node: u64, is_folder: bool, size: u64 },
        /// A new node, which has no name yet.
        Made { node: u64, kind: NodeKind, attributes: Attributes },
        /// Names that change in one step. The first is the new name of a rename.
        Named { names: Vec<Naming> },
        Written { node: u64, piece: Piece },
        Resized { node: u64, size: u64 },
        Attributed { node: u64, attributes: Attributes },
        /// With no range of bytes, all of the node.
        Synced { node: u64, range: Option<(u64, u64)> },
        SyncedAll,
    }

    #[derive(Hash)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    #[cfg_attr(not(in_guest), serde(rename_all = "kebab-case"))]
    pub enum NodeKind {
        File,
        Folder,
        Subvolume,
        Symlink { target: String },
        /// A socket, a pipe or a device. The states of the model go without these.
        Special,
    }

    /// One step from the folder with which a run began to a state of the model.
    #[derive(Hash)]
    pub enum Edit {
        Make { path: String, kind: NodeKind },
        Move { from: String, to: String },
        Link { from: String, to: String },
        /// Also removes all that is below it.
        Remove { path: String },
        /// Keeps the first `kept` bytes of a file, gives it its size, and writes the pieces.
        Fill { path: String, kept: u64, size: u64, pieces: Vec<Piece> },
        SetAttributes { path: String, attributes: Attributes },
    }
}

wire_structs! {
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    pub struct Naming {
        pub folder: u64,
        pub name: String,
        /// What the name means from now on.
        pub node: Option<u64>,
    }

    #[derive(Hash)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    pub struct Piece {
        pub offset: u64,
        pub length: u64,
        /// Where its bytes lie in the run's data. `None` means zeros.
        pub data: Option<u64>,
    }

    #[derive(Hash)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    pub struct Attributes {
        pub mode: u64,
        pub user: u64,
        pub group: u64,
        pub extended: Vec<(Vec<u8>, Vec<u8>)>,
    }
}
