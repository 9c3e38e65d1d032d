//! What the pieces of a brick share: its disk, its changelog, and what has gone wrong with them.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_format::ShardId;
use shardvol_format::brick::BrickError;
use shardvol_task::blocking;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::aside::Aside;
use crate::medium::{Index, Medium};

pub(crate) struct Store {
    pub medium: Arc<dyn Medium>,
    pub changelog: Box<dyn Index>,
    /// Held from gathering records until the changelog has them, and while a piece is forgotten, so
    /// that none is indexed after it has gone. It is taken before a piece's state.
    pub indexing: tokio::sync::Mutex<()>,
    /// Once it is set, the brick serves nothing more.
    pub failure: watch::Sender<Option<Failure>>,
    /// Pieces that have lost records. They answer nothing until the catalog knows, for an empty
    /// answer would count as a vote.
    pub damaged: watch::Sender<BTreeSet<ShardId>>,
    /// Set when the brick cannot know all that has been done to its folder.
    pub audit_due: Mutex<Option<Instant>>,
    pub aside: Mutex<Aside>,
}

/// Why a brick is offline.
#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: BrickError,
    /// Whether it may be opened again once its folder is back. After a failed sync it may not: the
    /// kernel may have dropped the dirty pages, and would call the next sync a success.
    pub may_reopen: bool,
}

impl Store {
    pub fn new(medium: Arc<dyn Medium>, changelog: Box<dyn Index>) -> Self {
        Self {
            medium,
            changelog,
            indexing: Default::default(),
            failure: Default::default(),
            damaged: Default::default(),
            audit_due: Mutex::new(Some(Instant::now())),
            aside: Mutex::default(),
        }
    }

    pub fn check_online(&self) -> Result<(), BrickError> {
        if self.failure.borrow().is_some() { Err(BrickError::Offline) } else { Ok(()) }
    }

    /// Runs blocking work on the disk.
    pub async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Medium) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let medium = self.medium.clone();
        blocking(move || work(&*medium)).await
    }

    /// Takes the brick offline if something that keeps a piece sound has failed.
    pub fn must_hold<T>(&self, outcome: io::Result<T>) -> Result<T, BrickError> {
        outcome.map_err(|error| self.fail(&error, self.medium.check().is_err()))
    }

    /// The same for a write, which may find the disk full and do no harm.
    pub fn must_write<T>(&self, outcome: io::Result<T>) -> Result<T, BrickError> {
        match outcome {
            Err(error) if BrickError::from(io::Error::from(error.kind())) == BrickError::NoSpace => {
                Err(BrickError::NoSpace)
            }
            outcome => self.must_hold(outcome),
        }
    }

    pub fn fail(&self, error: &io::Error, may_reopen: bool) -> BrickError {
        let cause = BrickError::Disk { cause: error.to_string() };
        self.failure.send_modify(|failure| *failure = failure.take().or(Some(Failure { cause, may_reopen })));
        BrickError::Offline
    }
}
