//! Erasure coding: what the fragments of a shard hold, and how any K of the N give it back.
//!
//! A fragment is an ordinary piece. It begins with the shard's [`manifest`], and goes on with its part of each
//! [`Stripe`]. Its blocks follow from the shard's version alone, so whoever makes it makes the same.

mod cells;
pub mod manifest;
mod reader;
mod stripe;

pub use cells::{difference, within};
pub use reader::{Fetch, Reader};
pub use stripe::{Stripe, Unit};
