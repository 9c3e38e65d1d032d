//! How processes talk to each other: QUIC, calls and certificates. What they say is defined in `shardvol-format`.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

mod channel;
mod congestion;
mod dialer;
mod endpoint;
mod gate;
mod identity;
mod router;
mod rpc;
mod site_key;
pub mod timing;
pub mod transport;

pub use channel::{Channel, MAX_MESSAGE};
pub use dialer::{Dialer, resolve};
pub use endpoint::{listen, provider};
pub use gate::{Gate, await_date};
pub use identity::{IdentityError, Issuing, Rekeying};
pub use router::Router;
pub use rpc::while_answering;
pub use site_key::SiteKey;
