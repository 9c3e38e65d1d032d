//! Puts a mended catalog's files in the place of the damaged ones, so that a crash leaves either all or none.
//!
//! Renaming the draft's folder decides it. The moves that follow are finished at the next start if need be.

use std::path::{Path, PathBuf};
use std::{fs, io};

use shardvol_config::files::sync_parent;

use super::mends;
use crate::raft::{LOG_FILE, SNAPSHOT_FILE, STATE_FILE, promises};

const DRAFT: &str = "mend.new";
const DECIDED: &str = "mend.ready";
/// Keeps the files that the last mend replaced, for whoever wants to know what went wrong.
const REPLACED: &str = "damaged";

/// Each new file, with the old ones that go when it comes. openraft builds a snapshot if there is none.
const FILES: [(&str, &[&str]); 4] = [
    (STATE_FILE, &[STATE_FILE, SNAPSHOT_FILE]),
    (LOG_FILE, &[LOG_FILE]),
    (promises::FILE, &[promises::FILE]),
    (mends::FILE, &[]),
];

fn unless_absent(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// An empty folder for the new files.
pub(super) fn draft(folder: &Path) -> io::Result<PathBuf> {
    let draft = folder.join(DRAFT);
    for stale in [&draft, &folder.join(REPLACED)] {
        unless_absent(fs::remove_dir_all(stale))?;
    }
    fs::create_dir(&draft).map(|()| draft)
}

pub(super) fn discard_draft(folder: &Path) -> io::Result<()> {
    unless_absent(fs::remove_dir_all(folder.join(DRAFT)))
}

pub(super) fn decide(folder: &Path) -> io::Result<()> {
    sync_parent(&folder.join(DRAFT).join(STATE_FILE))?;
    fs::rename(folder.join(DRAFT), folder.join(DECIDED))?;
    sync_parent(&folder.join(DECIDED))?;
    finish(folder).map(drop)
}

/// Says whether a swap had been decided.
pub(super) fn finish(folder: &Path) -> io::Result<bool> {
    let (decided, replaced) = (folder.join(DECIDED), folder.join(REPLACED));
    if !decided.try_exists()? {
        return Ok(false);
    }
    fs::create_dir_all(&replaced)?;
    for (name, olds) in FILES {
        if !decided.join(name).try_exists()? {
            continue;
        }
        for old in olds.iter().flat_map(|old| ["", "-wal", "-shm"].map(|suffix| format!("{old}{suffix}"))) {
            unless_absent(fs::rename(folder.join(&old), replaced.join(&old)))?;
        }
        // SQLite would lay an old WAL over the new file.
        sync_parent(&folder.join(name))?;
        fs::rename(decided.join(name), folder.join(name))?;
        sync_parent(&folder.join(name))?;
    }
    fs::remove_dir_all(&decided)?;
    sync_parent(&decided).map(|()| true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_swap_that_a_crash_has_cut_short_is_finished() {
        for moved in 0..FILES.len() {
            let folder = tempfile::tempdir().unwrap();
            let (folder, decided) = (folder.path(), folder.path().join(DECIDED));
            fs::create_dir(&decided).unwrap();
            for (at, (name, olds)) in FILES.into_iter().enumerate() {
                fs::write(if at < moved { folder.join(name) } else { decided.join(name) }, "new").unwrap();
                for old in olds.iter().filter(|_| at >= moved) {
                    fs::write(folder.join(old), "old").unwrap();
                    fs::write(folder.join(format!("{old}-wal")), "old").unwrap();
                }
            }
            finish(folder).unwrap();
            let files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_file());
            assert_eq!(Vec::from_iter(files.map(|path| fs::read_to_string(path).unwrap())), ["new"; 4]);
        }
    }
}
