//! What the rows of the tree mean: names, inodes, xattrs and shards.
//!
//! An inode is written only through `inodes` and a shard only through `shards`, which list what each write sets off.

mod acl;
mod any_row;
mod attributes;
mod clones;
mod inodes;
mod names;
mod shards;

pub(crate) use self::any_row::{save_any_row, set_any_row, trim_any_row};
pub(crate) use self::attributes::{new_inode, set_attributes, set_xattr};
pub(crate) use self::clones::replace_shards;
pub(crate) use self::inodes::{change_inode, forget_reserved, reserved, set_inode};
pub(crate) use self::names::{create, destroy, link, remove, rename};
pub(crate) use self::shards::{amend, put_shard, save_shard, set_shard_row};
