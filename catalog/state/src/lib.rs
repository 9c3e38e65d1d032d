//! The catalog's state: what the log builds, and how each command changes it.
//!
//! It is a function of the op-version, the store and the entry, so all nodes agree. It has no clock, lock, channel or
//! socket, and waits only for its [`Backing`]. What the node must act on, it gives out: see [`State::take_notices`] and
//! [`State::take_damage`].
//!
//! [`State`] applies entries, and `handlers` names the function for each command. The rules lie in parts. Each owns its
//! tables, which no other can reach, and offers the others the calls that its first file makes `pub(crate)`.
//!
//! | part | what it keeps | its tables |
//! |---|---|---|
//! | `tree` | rows, with a value for each retained cut | `TREE`, `BORN`, `COVERING` |
//! | `files` | names, inodes and shards, and what a write of each sets off | `RESERVED` |
//! | `locks` | advisory locks | `LOCKS` |
//! | `writers` | write leases and open shards | `WRITERS`, `OPEN` |
//! | `replicas` | which bricks lag, and what each must keep | `LAGGING`, `LOANS`, `DROPPED` |
//! | `placement` | layouts, policies, cooling and moves | `USES`, `WARM`, `HOMES` |
//! | `quotas` | the census, accounts and limits | its rows of the tree |
//! | `cuts` | cuts, snapshots and schedules | |
//! | `sessions` | roles, and what a secondary stages | `ARRIVED`, `ARRIVALS`, `WANTED` |
//! | `volumes`, `nodes`, `trust` | their fields of the [`Site`] | |
//! | `generations`, `op_version` | one number each | `GENERATION`, `OP_VERSION` |
//!
//! A function takes the least that it needs: the `Store`, the `Site`, or the `Context` that holds both.

mod context;
mod cuts;
mod files;
mod generations;
mod handlers;
mod locks;
mod nodes;
mod op_version;
mod placement;
mod quotas;
mod replicas;
mod sessions;
mod state;
pub mod store;
#[cfg(test)]
mod tests;
mod tree;
mod trust;
mod volumes;
mod writers;

use shardvol_format::catalog::{CatalogError, FsError};
#[cfg(doc)]
use shardvol_format::stored::state::Site;

pub use self::context::Notice;
pub use self::op_version::check_supported;
pub use self::placement::{Errand, Stray};
pub use self::replicas::Lagging;
pub use self::state::State;
pub use self::store::Backing;
pub use self::tree::{Described, Difference, PAGE};
pub use self::writers::{Abandoned, Writing};

pub type Outcome<T = ()> = Result<T, CatalogError>;

/// A failure of this node's own files, and no refusal that all nodes agree on.
pub fn storage(cause: impl ToString) -> CatalogError {
    CatalogError::Storage { cause: cause.to_string() }
}

fn refuse_if(wrong: bool, error: FsError) -> Outcome {
    if wrong { Err(CatalogError::Fs(error)) } else { Ok(()) }
}
