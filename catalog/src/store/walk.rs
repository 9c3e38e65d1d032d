//! Reads all of a store's records and checks them, for a scrub or for a copy.

pub(crate) use shardvol_catalog_state::store::{pages, verify};

use super::Backing;
use crate::database::storage;
use crate::state::Outcome;

/// `verify`, on a thread of its own, which yields to the one that serves the network.
pub(crate) async fn verify_apart(backing: Box<dyn Backing>) -> Outcome<u64> {
    let runtime = tokio::runtime::Handle::current();
    shardvol_task::unhurried(move || Ok(runtime.block_on(verify(backing)))).await.map_err(storage)?
}
