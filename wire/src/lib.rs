//! What the processes of a site say to each other, and how: ids, messages, QUIC and TLS.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

mod allocation;
mod blocks;
pub mod brick;
mod caller;
pub mod catalog;
mod channel;
mod code;
pub mod config;
mod congestion;
mod dialer;
mod endpoint;
pub mod environment;
pub mod files;
pub mod fuzz;
mod gate;
mod identity;
mod ids;
pub mod keys;
pub mod options;
pub mod pace;
mod relay;
mod renewal;
mod router;
mod rpc;
pub mod settings;
mod shared;
mod token;
pub mod transport;

pub use allocation::Allocation;
pub use blocks::{BLOCK, Blocks, Content, Extent, is_zeros};
pub use caller::{Access, Caller, Pass, PublicKey, Right, Role};
pub use channel::{Channel, MAX_MESSAGE, decode, encode};
pub use code::{Code, Fragment};
pub use dialer::Dialer;
pub use endpoint::{Network, listen, provider};
pub use gate::Gate;
pub use identity::{Authority, Credentials, IdentityError};
pub use ids::*;
pub use relay::{Duty, Relay};
pub use router::Router;
pub use rpc::{Call, Message, RpcError, while_answering};
pub use token::{Token, TokenError};
