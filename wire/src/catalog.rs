//! What the catalog holds, the calls that it answers, and a client that finds its leader.

mod client;

pub use client::CatalogClient;
pub use shardvol_format::sent::catalog::*;
pub use shardvol_format::stored::catalog::*;
