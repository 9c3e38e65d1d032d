//! A snapshot is a copy of the state's SQLite file. It takes its name only once it is durable.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::{Snapshot, SnapshotMeta};
use shardvol_config::files;
use shardvol_format::catalog::Node;
use sqlx::{AssertSqlSafe, Connection};
use tokio::fs::{self, File};
use tokio::sync::Mutex;

use super::Types;
use crate::database::{open_as_it_is, storage};
use crate::state::{Outcome, State};

use crate::store::{Backing, StateFile, Store, walk};

pub(crate) const FILE: &str = "snapshot.db";

#[derive(Clone)]
pub(crate) struct Snapshots {
    folder: PathBuf,
    /// Held while the current snapshot is opened or replaced.
    naming: Arc<Mutex<()>>,
}

impl Snapshots {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), naming: Arc::default() }
    }

    fn path(&self) -> PathBuf {
        self.folder.join(FILE)
    }

    pub async fn exists(&self) -> Outcome<bool> {
        fs::try_exists(self.path()).await.map_err(storage)
    }

    pub async fn records(&self) -> Outcome<Box<dyn Backing>> {
        let _naming = self.naming.lock().await;
        Ok(Box::new(StateFile::read_only(&self.path()).await?))
    }

    /// Whether there is one from before all records had checksums.
    pub async fn is_unchecked(&self) -> Outcome<bool> {
        if !self.exists().await? {
            return Ok(false);
        }
        let mut store = Store::open(self.records().await?).await?;
        let is_checked = store.is_checked();
        store.close().await.map(|()| !is_checked)
    }

    pub async fn discard(&self) -> Outcome {
        fs::remove_file(self.path()).await.map_err(storage)
    }

    /// Reads all of it, if there is one.
    pub async fn verify(&self) -> Outcome {
        if self.exists().await? {
            walk::verify_apart(self.records().await?).await?;
        }
        Ok(())
    }

    pub async fn current(&self) -> Outcome<Option<Snapshot<Types>>> {
        let (_naming, path) = (self.naming.lock().await, self.path());
        if !self.exists().await? {
            return Ok(None);
        }
        Ok(Some(Snapshot {
            meta: describe(&path).await?,
            snapshot: Box::new(File::open(path).await.map_err(storage)?),
        }))
    }

    /// Copies the state, which may be written meanwhile.
    pub async fn build(&self, state: &Path) -> Outcome {
        self.adopt(&self.draft(state).await?).await
    }

    /// The first half of `build`: a copy that is not yet the snapshot.
    pub async fn draft(&self, state: &Path) -> Outcome<PathBuf> {
        let draft = self.folder.join("snapshot.new");
        let _may_not_exist = fs::remove_file(&draft).await;
        let mut source = open_as_it_is(state).await?;
        let copy = sqlx::query("VACUUM INTO ?").bind(draft.to_string_lossy().into_owned());
        copy.execute(&mut source).await.map_err(storage)?;
        source.close().await.map_err(storage)?;

        // Two snapshots of the same state may differ in their bytes, so each gets a number.
        let mut copy = open_as_it_is(&draft).await?;
        let number = AssertSqlSafe(format!("PRAGMA user_version = {}", rand::random::<i32>()));
        sqlx::query(number).execute(&mut copy).await.map_err(storage)?;
        copy.close().await.map_err(storage)?;
        Ok(draft)
    }

    /// An empty file for a snapshot that the leader sends. It has no name, so a transfer that is
    /// given up leaves nothing behind.
    pub async fn incoming(&self) -> Outcome<File> {
        let path = self.folder.join("snapshot.incoming");
        let file = File::options().read(true).write(true).create(true).truncate(true).open(&path).await;
        fs::remove_file(path).await.and(file).map_err(storage)
    }

    pub async fn install(&self, mut received: File) -> Outcome {
        use tokio::io::{AsyncSeekExt, AsyncWriteExt};
        let draft = self.folder.join("snapshot.received");
        let mut file = File::create(&draft).await.map_err(storage)?;
        received.rewind().await.map_err(storage)?;
        tokio::io::copy_buf(&mut tokio::io::BufReader::with_capacity(1 << 20, received), &mut file)
            .await
            .map_err(storage)?;
        file.flush().await.map_err(storage)?;
        self.adopt(&draft).await
    }

    /// Makes a file the current snapshot, unless that one is newer. The log is then purged up to it, so it is read
    /// through first: otherwise rot in the state would take the place of all that could mend it.
    pub async fn adopt(&self, draft: &Path) -> Outcome {
        walk::verify_apart(Box::new(StateFile::read_only(draft).await?)).await?;
        let (_naming, path) = (self.naming.lock().await, self.path());
        let offered = describe(draft).await?.last_log_id;
        if self.exists().await? && describe(&path).await?.last_log_id > offered {
            return fs::remove_file(draft).await.map_err(storage);
        }
        File::open(draft).await.map_err(storage)?.sync_all().await.map_err(storage)?;
        fs::rename(draft, &path).await.map_err(storage)?;
        tokio::task::spawn_blocking(move || files::sync_parent(&path)).await.map_err(storage)?.map_err(storage)
    }
}

async fn describe(path: &Path) -> Outcome<SnapshotMeta<u64, Node>> {
    let mut connection = open_as_it_is(path).await?;
    let number: i64 = sqlx::query_scalar("PRAGMA user_version").fetch_one(&mut connection).await.map_err(storage)?;
    connection.close().await.map_err(storage)?;
    let mut store = Store::open(Box::new(StateFile::read_only(path).await?)).await?;
    let applied = State::applied_in(&mut store).await?;
    store.close().await?;
    let snapshot_id = format!("{}-{number:x}", applied.last.unwrap_or_default());
    Ok(SnapshotMeta { last_log_id: applied.last, last_membership: applied.membership, snapshot_id })
}
