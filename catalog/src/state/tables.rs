//! The catalog's tables, as `shardvol-format` lists them.

pub use shardvol_format::stored::rows::*;
use shardvol_format::stored::tables;
pub use shardvol_format::stored::tables::*;

use crate::raft::Applied;

/// How far the log has been applied.
pub(crate) const APPLIED: Table<(), Applied> = Table::new(tables::APPLIED.number());
