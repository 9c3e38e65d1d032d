//! The calls that a brick answers.

pub use shardvol_format::sent::brick::*;
pub use shardvol_format::stored::brick::*;
