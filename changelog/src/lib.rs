//! A brick's record of each shard's versions and changed ranges: in SQLite, and in memory.
//!
//! The pieces are the truth, and the changelog is their index. It can always be rebuilt.

mod history;
mod numbering;
mod store;

pub use history::{Admission, History, Located};
pub use shardvol_format::stored::changelog::{Entry, Header, Span, StepPart};
pub use store::{Changelog, ChangelogError, Indexed, Update};
