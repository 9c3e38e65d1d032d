//! What the catalog holds, the calls that it answers, and a client that finds its leader.

mod calls;
mod client;
mod commands;
mod encryption;
mod error;
mod health;
mod layout;
mod locks;
mod pools;
mod quota;
mod rights;
mod session;
mod site;
mod snapshot;
mod staging;
mod tree;
mod trust;

pub use calls::*;
pub use client::CatalogClient;
pub use commands::*;
pub use encryption::*;
pub use error::{CatalogError, FsError};
pub use health::*;
pub use layout::*;
pub use locks::*;
pub use pools::*;
pub use quota::*;
pub use rights::Need;
pub use session::*;
pub use site::*;
pub use snapshot::*;
pub use staging::*;
pub use tree::*;
pub use trust::*;
