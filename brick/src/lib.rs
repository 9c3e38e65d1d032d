//! Pieces on one disk: append, read, commit, forward, compact.
//!
//! A piece only grows, so a crash can tear only its tail, and older versions stay readable until
//! compaction is told that nobody needs them.

mod aside;
mod brick;
mod cache;
mod catch_up;
mod disk;
mod folder;
mod forward;
pub mod fuzz;
mod indexing;
pub mod medium;
pub mod offline;
mod peers;
mod piece;
mod recode;
pub mod rescue;
mod service;
mod sources;
mod store;
mod testimony;
#[cfg(test)]
mod tests;
mod watch;

pub use brick::Brick;
pub use piece::Tidied;
pub use service::Bricks;
pub use store::Failure;
pub use testimony::Testimony;
