//! Every type that shardvol stores or sends, and the numbers of its calls and tables. It has no runtime and no socket.
//!
//! A type that reaches a disk is in [`stored`], and one that only travels is in [`sent`]. A released type never changes.
//!
//! | to add | write a line |
//! |---|---|
//! | a command | at the end of `commands!`, in `stored/catalog/commands.rs` |
//! | a table | in `tables!`, in `stored/tables.rs` |
//! | a call | in `methods!`, in `methods.rs`, and one in a `calls!` or `requests!` list below `sent/` |
//!
//! Each of the three numbered lists has a heading for each op-version, such as `[since 2]`.
//!
//! Some formats are defined beside the code that reads them:
//!
//! - The frames of a piece, around the headers of [`stored::changelog`]: `brick/src/piece/format.rs`.
//! - What embeds openraft's types, which is the log's entries, the row of `APPLIED` and Raft's messages:
//!   `catalog/src/raft.rs` and `catalog/src/raft/network.rs`.
//! - Ciphertext, in `base/crypt`, and what a fragment holds, in `base/erasure`.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

pub mod address;
mod encoding;
pub mod environment;
pub mod fuzz;
mod methods;
pub mod options;
pub mod sent;
pub mod settings;
pub mod shared;
pub mod stored;

/// What a brick stores, and the calls that it answers.
pub mod brick {
    pub use crate::sent::brick::*;
    pub use crate::stored::brick::*;
}

/// What the catalog holds, and the calls that it answers.
pub mod catalog {
    pub use crate::sent::catalog::*;
    pub use crate::stored::catalog::*;
}

pub use address::Network;
pub use encoding::{Message, decode, encode};
pub use methods::Method;
pub use sent::allocation::Allocation;
pub use sent::relay::{Duty, Relay};
pub use sent::rpc::{Call, RpcError};
pub use sent::token::{Token, TokenError};
pub use stored::blocks::{BLOCK, Blocks, Content, Extent, is_zeros};
pub use stored::caller::{Access, Caller, Pass, PublicKey, Right, Role};
pub use stored::code::{Code, Fragment};
pub use stored::credentials::{Authority, Credentials};
pub use stored::ids::*;
pub use stored::op_version::OpVersion;
