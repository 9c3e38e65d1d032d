//! A catalog with nothing running: reading its state, and making it that of a site of one node.
//!
//! All is done to a copy, since even a read of SQLite's files would change them.

pub(crate) mod succession;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

pub use shardvol_catalog_state::{Described, Writing};
use shardvol_config::files;
use shardvol_format::catalog::{CatalogError, Node};
use shardvol_format::{Credentials, CutId, Generation, Gfid, Timestamp, VolumeId};

pub use self::succession::successor;
use crate::Site;
use crate::database::storage;
use crate::raft::promises::{self, Found};
use crate::raft::{Log, Machine, entry_id};
use crate::state::Outcome;
use crate::store::walk;

const LOG: &[&str] = &["log.db", "log.db-wal"];
const STATE: &[&str] = &["state.db", "state.db-wal"];
const SNAPSHOT: &[&str] = &["snapshot.db"];

/// One node's catalog as of the last entry of its log. That entry need not have been committed.
pub struct Remains {
    machine: Machine,
    copy: PathBuf,
    pub site: Arc<Site>,
    /// The term and the index of that entry. Of two nodes, the one with the higher pair knows more.
    pub position: (u64, u64),
    pub last_change: Option<Timestamp>,
    /// The first generation that it has not given out.
    pub horizon: Generation,
    /// Without this, the log is gone or damaged, and the node once knew more.
    pub has_whole_log: bool,
    /// Why no state passed its checks, if none did. The rows that pass can be read, but no site can run on them.
    pub damage: Option<CatalogError>,
}

/// Copies those of the files that exist into a new folder.
fn copy_files(from: &Path, names: &[&str], to: &Path) -> Outcome {
    fs::create_dir_all(to).map_err(|cause| storage(format!("{}: {cause}", to.display())))?;
    for name in names {
        match fs::copy(from.join(name), to.join(name)).and_then(|_| fs::File::open(to.join(name))?.sync_all()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            copied => copied.map_err(|cause| storage(format!("{}: {cause}", from.join(name).display())))?,
        }
    }
    Ok(())
}

impl Remains {
    /// Whether a folder has any of a catalog's files.
    pub fn lie_in(folder: &Path) -> bool {
        [LOG, STATE, SNAPSHOT].iter().any(|names| folder.join(names[0]).is_file())
    }

    /// Reads the catalog in `folder`, through a copy in the new folder `scratch`. It does without a file that is
    /// damaged, if the others allow.
    pub async fn read(folder: &Path, scratch: &Path) -> Outcome<Self> {
        let open_log = async |names: &[&str], copy: PathBuf| {
            copy_files(folder, names, &copy)?;
            Log::open(&copy).await
        };
        let mut log = match open_log(LOG, scratch.join("log")).await {
            Ok(log) => log,
            Err(_) => open_log(&[], scratch.join("no-log")).await?,
        };
        // A log that has never been purged needs no state. One with a damaged row is the last resort, and still has the rest.
        let (both, mut first_failure) = ([STATE, SNAPSHOT].concat(), None);
        let sound = [&both[..], STATE, SNAPSHOT, &[]].map(|names| (names, true));
        for (attempt, (names, must_be_sound)) in
            sound.into_iter().chain([(STATE, false), (SNAPSHOT, false)]).enumerate()
        {
            let copy = scratch.join(format!("state{attempt}"));
            match Self::read_from(folder, names, must_be_sound, copy, &mut log).await {
                Ok(remains) => return Ok(Self { damage: first_failure.filter(|_| !must_be_sound), ..remains }),
                Err(error) => first_failure = first_failure.or(Some(error)),
            }
        }
        Err(first_failure.unwrap_or_else(|| storage("it has no files")))
    }

    async fn read_from(
        folder: &Path,
        names: &[&str],
        must_be_sound: bool,
        copy: PathBuf,
        log: &mut Log,
    ) -> Outcome<Self> {
        copy_files(folder, names, &copy)?;
        let machine = Machine::open(&copy).await?;
        if must_be_sound {
            let (records, _) = machine.shared.state().await.view().await?;
            walk::verify(records).await?;
        }
        let (last_change, has_replayed_all) = machine.replay(log).await?;
        let mut state = machine.shared.state().await;
        // A log whose last commits have rotted away looks whole.
        let acknowledged = match promises::read(folder).await {
            Ok(Found::Kept { promised, .. }) => promised.last,
            _ => None,
        };
        let has_whole_log = has_replayed_all && state.applied.last.map(entry_id) >= acknowledged;
        let (site, last) = (state.site().clone(), state.applied.last.unwrap_or_default());
        if site.nodes.is_empty() {
            return Err(storage(format!("{} knows of no site", folder.display())));
        }
        let (position, horizon) = ((last.leader_id.term, last.index), state.first_unused_generation().await?);
        drop(state);
        Ok(Self { machine, copy, site, position, last_change, horizon, has_whole_log, damage: None })
    }

    pub async fn described(&self, volume: VolumeId, cut: CutId, gfid: Gfid) -> Outcome<Option<Described>> {
        self.machine.shared.state().await.described(volume, cut, gfid).await
    }

    pub async fn writing(&self, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Writing>> {
        self.machine.shared.state().await.writing(volume, gfid).await
    }

    /// The paths of a volume's files that are under a write lease.
    pub async fn being_written(&self, volume: VolumeId) -> Outcome<Vec<Vec<u8>>> {
        let (mut state, mut paths) = (self.machine.shared.state().await, Vec::new());
        for (gfid, _) in state.writers(volume).await? {
            paths.push(state.path_at(volume, gfid, crate::NOW).await?.join(&b'/'));
        }
        Ok(paths)
    }

    /// Makes `to` the catalog of a site that has only `node`, in one step. `floor` must be above every generation and
    /// stamp that any node may have given out. With the `former` credentials, the node will stop the others.
    /// `old` is where the folder that was read is now.
    pub async fn rescue(self, node: Node, floor: u64, former: &Credentials, old: &Path, to: &Path) -> Outcome {
        let others = self.site.nodes.values().filter(|other| other.id != node.id).map(|other| other.address.clone());
        succession::remember(old, &self.copy, former, others.collect()).map_err(storage)?;
        self.machine.shared.state().await.start_anew(node.clone(), floor).await?;
        self.machine.stand_alone(node).await?;
        fs::File::open(&self.copy).and_then(|folder| folder.sync_all()).map_err(storage)?;
        fs::rename(&self.copy, to).and_then(|()| files::sync_parent(to)).map_err(storage)
    }
}
