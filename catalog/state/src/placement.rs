//! Where each shard belongs, and how it gets there.
//!
//! `choice` and `targets` are functions of a layout and a row. `layout` and `pools` change what they are given, and
//! move nothing. `cooling` and `moves` bring the rows to where they belong, and `uses` says when a brick is empty.

mod choice;
mod cooling;
mod layout;
mod moves;
mod pools;
mod targets;
mod uses;

pub(crate) use self::choice::{place, thaw};
pub(crate) use self::cooling::{finalize, note_warmth, warm_shards};
pub(crate) use self::layout::change_layout;
pub use self::moves::{Errand, Stray};
pub(crate) use self::moves::{
    doubt_copies, end_walk, expect_copies, fits, next_shards, owed, relocate, stray, unfinished,
};
pub(crate) use self::pools::{adopt_home, follow_inode, follow_rename, policy, rule, set_policy};
pub(crate) use self::uses::{count_uses, most_on};
