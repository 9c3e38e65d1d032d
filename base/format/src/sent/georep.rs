//! The messages of geo-replication.

pub mod admin;
mod error;
pub mod protocol;
pub mod worker;

pub use self::error::SessionError;
