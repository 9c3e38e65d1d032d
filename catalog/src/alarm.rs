//! How any part of a node says that its copy of the catalog is not to be trusted. Once that is said, the copy gives no
//! answer and takes no write until it has been replaced.

use tokio::sync::watch;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("{cause}")]
    Damaged { cause: String },
    #[error("its state differed from that of the other nodes after log entry {index}")]
    Diverged { index: u64 },
}

impl Fault {
    pub(crate) fn damaged(error: &shardvol_wire::catalog::CatalogError) -> Self {
        match error {
            shardvol_wire::catalog::CatalogError::Storage { cause } => Self::Damaged { cause: cause.clone() },
            other => Self::Damaged { cause: other.to_string() },
        }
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
                tracing::error!(%fault, "this node's copy of the catalog is unsound, and is no longer used");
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
