//! The figures of `df`: the bricks' room, or a directory's quotas.

use shardvol_format::BLOCK;
use shardvol_format::brick::Space;
use shardvol_format::catalog::{Measure, Quota};

/// In blocks, or in inodes. `df` shows what is not `free` as used.
pub(crate) struct Figures {
    pub total: u64,
    pub free: u64,
    pub available: u64,
}

impl Figures {
    /// The size is that of the nearest limit. No more is available than any limit, or the bricks, have left.
    pub fn of(measure: Measure, space: Space, quotas: &[Quota]) -> Self {
        let (total, free) = (space.total / BLOCK as u64, space.free / BLOCK as u64);
        let unit = if measure == Measure::Bytes { BLOCK as u64 } else { 1 };
        let limited =
            || quotas.iter().filter_map(|it| Some((it.limit(measure)?.hard / unit, it.room(measure)? / unit)));
        let available = limited().map(|(_, room)| room).fold(free, u64::min);
        let (total, free) = limited().next().unwrap_or((total, free));
        Self { total, free, available }
    }
}
