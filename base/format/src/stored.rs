//! STORED types: these reach a disk, and many are sent too. A released type never changes.
//!
//! Postcard describes no fields. So no field or variant may be added, removed, moved or given another type: a new fact
//! gets a new type, table or command.

pub mod blocks;
pub mod brick;
pub mod caller;
pub mod catalog;
pub mod changelog;
pub mod checks;
pub mod code;
pub mod credentials;
pub mod files;
pub mod ids;
pub mod import;
pub mod keys;
pub mod log;
pub mod op_version;
pub mod raft;
pub mod rows;
pub mod state;
pub mod tables;
