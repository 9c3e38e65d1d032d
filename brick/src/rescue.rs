//! Keeps what a brick holds when its catalog has been rescued.
//!
//! A rescued catalog may never have heard of the newest pieces, and would have them swept away. So its generations
//! and stamps leap to a *floor*. A brick that is given its first stamp from there on makes a hard link to each of its
//! pieces before it serves, whenever it returns. A piece only grows, so the links keep every version.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use shardvol_config::files;
use shardvol_format::{Generation, Timestamp};

use crate::folder::{Folder, STATE, label_path};

/// Floors are multiples of this. It is more than a site can give out in a second, or a brick stamp in its life.
const STEP: u64 = 1 << 30;
/// The least leap, in steps: years of a busy site's generations.
const LEAP: u64 = 1024;
const KEPT: &str = "before-rescue.";
/// Among the kept pieces: the floor, in decimal. Records from there on were added after the rescue.
pub(crate) const FLOOR: &str = "floor";
pub(crate) const LABEL: &str = "brick.toml";

/// A floor for a catalog whose highest known generation or stamp is `highest`. The time keeps two rescues from the
/// same old state apart.
pub fn floor(highest: u64, now: Timestamp) -> u64 {
    u64::try_from(now.seconds).unwrap_or(0).max(highest / STEP + LEAP).saturating_mul(STEP)
}

/// Rises with each rescue that lies behind a generation.
pub fn era(generation: Generation) -> u64 {
    generation.0 / STEP
}

pub fn is_kept_name(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(KEPT.as_bytes())
}

/// The name of the folders that keep what was there before a rescue.
pub fn kept_name(floor: u64) -> String {
    format!("{KEPT}{}", floor / STEP)
}

/// Where a brick keeps its pieces, if it had any.
pub fn kept_in(brick: &Path, floor: u64) -> PathBuf {
    brick.join(STATE).join(kept_name(floor))
}

/// The floor that a brick crosses with its new stamp: the floor itself, or the one that follows the catalog's.
fn crossed(stored: u64, stamp: u64) -> Option<u64> {
    Some(stamp - stamp % STEP).filter(|floor| stored < *floor && stamp - floor <= 1)
}

impl Folder {
    pub(crate) fn has_kept(&self) -> io::Result<bool> {
        let mut entries = fs::read_dir(self.path().join(STATE))?.flatten();
        Ok(entries.any(|entry| is_kept_name(&entry.file_name())))
    }

    /// It must have succeeded before `stamp` takes the place of `stored`.
    pub(crate) fn keep_if_rescued(&self, stored: u64, stamp: u64) -> io::Result<()> {
        let Some(floor) = crossed(stored, stamp) else { return Ok(()) };
        let (kept, draft) = (kept_in(self.path(), floor), self.path().join(STATE).join("keeping"));
        let shards = (0..=u8::MAX).map(|bucket| self.list(bucket)).collect::<io::Result<Vec<_>>>()?.concat();
        if shards.is_empty() || kept.try_exists()? {
            return Ok(());
        }
        if draft.try_exists()? {
            fs::remove_dir_all(&draft)?;
        }
        DirBuilder::new().mode(0o700).create(&draft)?;
        shards.into_iter().try_for_each(|shard| fs::hard_link(self.piece(shard), draft.join(shard.to_string())))?;
        files::replace(&draft.join(LABEL), &fs::read(label_path(self.path()))?)?;
        files::replace(&draft.join(FLOOR), format!("{floor}\n").as_bytes())?;
        fs::rename(&draft, &kept)?;
        files::sync_parent(&kept)?;
        tracing::warn!(
            path = %kept.display(),
            "the catalog has been rescued, and the brick may know more; its pieces are kept for `salvage --newer` \
             until this folder is removed"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_floor_is_far_above_what_is_known_whatever_the_clock_shows() {
        let at = |seconds| Timestamp { seconds, nanos: 0 };
        let first = floor(5, at(1_800_000_000));
        assert!(floor(5, at(1_800_000_001)) > first, "the same state is rescued again");
        assert!(floor(first + 9, at(-1)) >= first + (1 << 40));
    }

    #[test]
    fn only_the_first_stamp_after_a_rescue_crosses_its_floor() {
        let floor = floor(0, Timestamp::default());
        assert_eq!([crossed(7, floor), crossed(0, floor + 1)], [Some(floor); 2]);
        assert_eq!([crossed(0, 1), crossed(7, 8), crossed(floor, floor + 1)], [None; 3]);
        assert_eq!(crossed(0, floor + 2), None, "it has served since, and has lost its stamp");
    }
}
