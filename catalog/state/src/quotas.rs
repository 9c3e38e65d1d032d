//! What each directory holds, and how much it may. All of that is rows of the tree, so every cut has true accounts.
//!
//! `files` tells it of each inode and name that a command changes, and `handlers` has it check the commands that add.

mod aliases;
mod census;
mod limits;
mod usage;

pub(crate) use self::aliases::{keep_home, name_dropped, name_given};
pub(crate) use self::census::{
    adopt_quota_row, advance_census, check_own_tree, follow_census, is_census_due, is_counting, is_sound_row,
    switch_quotas,
};
pub(crate) use self::limits::{bounds, check_bounds, quotas, quotas_over, set_limit};
#[cfg(test)]
pub(crate) use self::usage::charge;
pub(crate) use self::usage::{charged, count_again, has_quotas, recount};
