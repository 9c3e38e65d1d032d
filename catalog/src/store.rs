//! What the state's store keeps its records in: an SQLite file, or a simulation's memory.

mod memory;
mod sqlite;
#[cfg(test)]
mod tests;
pub(crate) mod walk;

pub use shardvol_catalog_state::store::Backing;
pub(crate) use shardvol_catalog_state::store::{Pages, Store};

pub use self::memory::Memory;
pub(crate) use self::sqlite::StateFile;
