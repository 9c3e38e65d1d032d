//! The jobs that keep data whole, which no client asks for.
//!
//! The catalog's leader runs those of [`tend`] for the whole site: it recovers what dead writers left, heals replicas,
//! replaces dead ones, moves shards and codes cold ones. Each node runs those of [`keep_bricks`] for its own bricks: it
//! opens, checks and sweeps them.

mod keeping;
mod leading;

pub use crate::keeping::{Disks, keep_bricks};
pub use crate::leading::tend;
