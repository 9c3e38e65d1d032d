//! What the client keeps under a lease, and drops with it.

mod early;
mod rows;

use tokio::time::Instant;

pub(super) use self::early::Early;
pub(super) use self::rows::Rows;
use super::machines::lease;

pub(super) type Lease = lease::Lease<Kept>;
pub(super) type Slot = lease::Slot<Kept>;

pub(super) struct Kept {
    pub rows: Rows,
    pub early: Early,
    pub allowance: Option<Allowance>,
}

/// The blocks that the quotas let a file have, reserved ones included.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    pub blocks: u64,
    pub until: Instant,
}
