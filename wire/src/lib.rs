//! What the processes of a site say to each other, and how: ids, messages, QUIC and TLS.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

mod allocation;
mod blocks;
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
mod identity;
mod ids;
pub mod options;
mod relay;
mod router;
mod rpc;
pub mod settings;
mod shared;
mod token;
pub mod transport;

pub use allocation::Allocation;
pub use blocks::{BLOCK, Blocks, Content, Extent, is_zeros};
pub use channel::{Channel, MAX_MESSAGE, decode, encode};
pub use dialer::Dialer;
pub use endpoint::{Network, listen, provider};
pub use identity::{Authority, Credentials, IdentityError, Role};
pub use ids::*;
pub use relay::{Duty, Relay};
pub use router::Router;
pub use rpc::{Call, Message, RpcError, while_answering};
pub use token::{Token, TokenError};
