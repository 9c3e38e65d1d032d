//! How any part of a node says that its copy of the catalog is not to be trusted. Once that is said, the copy gives no
//! answer and takes no write until it has been replaced or opened anew.

use shardvol_format::catalog::CatalogError;
use tokio::sync::watch;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("{cause}")]
    Damaged { cause: String },
    #[error("its state differed from that of the other nodes after log entry {index}")]
    Diverged { index: u64 },
    /// The files are sound, but cannot be written or opened for now.
    #[error("{cause}")]
    Starved { cause: String },
}

/// How SQLite and the kernel say that room, descriptors or memory have run out. openraft hands on only an error's words.
const SHORTAGES: [&str; 8] = [
    "database or disk is full",
    // SQLITE_IOERR_SHMSIZE: the index of the write-ahead log cannot grow.
    "(code: 4874)",
    "out of memory",
    "No space left on device",
    "Disk quota exceeded",
    "Quota exceeded",
    "Too many open files",
    "Cannot allocate memory",
];

impl Fault {
    /// What a failure of the node's own files means.
    pub(crate) fn of(error: &CatalogError) -> Self {
        match error {
            CatalogError::Storage { cause } => Self::worded(cause.clone()),
            other => Self::worded(other.to_string()),
        }
    }

    pub(crate) fn worded(cause: String) -> Self {
        if SHORTAGES.iter().any(|words| cause.contains(words)) {
            Self::Starved { cause }
        } else {
            Self::Damaged { cause }
        }
    }

    pub(crate) fn is_shortage(&self) -> bool {
        matches!(self, Self::Starved { .. })
    }
}

/// Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Alarm(watch::Sender<Option<Fault>>);

impl Alarm {
    /// The first fault stands, since later ones follow from it.
    pub fn raise(&self, fault: Fault) {
        self.0.send_if_modified(|raised| {
            let is_first = raised.is_none();
            if is_first {
                let is =
                    if fault.is_shortage() { "cannot be written for now" } else { "is unsound, and is no longer used" };
                tracing::error!(%fault, "this node's copy of the catalog {is}");
                *raised = Some(fault);
            }
            is_first
        });
    }

    pub fn clear(&self) {
        self.0.send_replace(None);
    }

    pub fn fault(&self) -> Option<Fault> {
        self.0.borrow().clone()
    }

    pub async fn raised(&self) -> Fault {
        let mut changes = self.0.subscribe();
        loop {
            if let Some(fault) = changes.borrow_and_update().clone() {
                return fault;
            }
            let _the_sender_is_ours = changes.changed().await;
        }
    }
}
