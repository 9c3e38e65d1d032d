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
//! - Ciphertext, in `wire/src/keys.rs`, and what a fragment holds, in `erasure`.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

pub mod address;
mod encoding;
pub mod environment;
mod methods;
pub mod options;
pub mod sent;
pub mod settings;
pub mod shared;
pub mod stored;

pub use encoding::{Message, decode, encode};
pub use methods::Method;
pub use sent::rpc::Call;
pub use stored::ids::*;
pub use stored::op_version::OpVersion;
