//! Geo-replication, as far as it is logged: each end of a session, its role, and what a secondary stages.
//!
//! What is staged, has arrived or is wanted exists only on a secondary, and no reader sees it before `Publish`.

mod arrivals;
mod ends;
mod roles;
mod staging;
mod wanted;

pub(crate) use self::arrivals::{
    all_arrived, arrived, forget_arrival, forget_arrivals, forget_count_of_arrivals, move_arrival, open_staged,
    stage_shard,
};
pub(crate) use self::ends::{
    add_session, aim, aim_at_snapshot, configure_session, move_session, reach_checkpoint, remove_session,
    set_session_state, standing, unpin,
};
pub(crate) use self::roles::{demote, go_on_promoting, promote, set_handing, take_over};
pub(crate) use self::staging::{
    begin_stage, diverged, fence_senders, inbound_mut, is_staged, publish, resume, stage_rows, staging,
};
pub(crate) use self::wanted::{forget_wanted, want, want_if_lost, wanted};
