//! How the processes of a site talk to each other: QUIC, TLS and calls. What they say is defined in `shardvol-format`,
//! and exported here too.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

pub mod brick;
pub mod catalog;
mod channel;
pub mod config;
mod congestion;
mod dialer;
mod endpoint;
pub mod environment;
pub mod files;
pub mod fuzz;
mod gate;
mod identity;
pub mod keys;
pub mod pace;
pub mod releases;
mod renewal;
mod router;
mod rpc;
pub mod transport;

pub use channel::{Channel, MAX_MESSAGE};
pub use dialer::Dialer;
pub use endpoint::{listen, provider};
pub use gate::Gate;
pub use identity::{IdentityError, Issuing, Rekeying};
pub use router::Router;
pub use rpc::{RpcError, while_answering};
pub use shardvol_format::address::Network;
pub use shardvol_format::sent::allocation::Allocation;
pub use shardvol_format::sent::relay::{Duty, Relay};
pub use shardvol_format::sent::token::{Token, TokenError};
pub use shardvol_format::stored::blocks::{BLOCK, Blocks, Content, Extent, is_zeros};
pub use shardvol_format::stored::caller::{Access, Caller, Pass, PublicKey, Right, Role};
pub use shardvol_format::stored::code::{Code, Fragment};
pub use shardvol_format::stored::credentials::{Authority, Credentials};
pub use shardvol_format::stored::ids::*;
pub use shardvol_format::{Call, Message, Method, OpVersion, calls, decode, encode, options, settings};
