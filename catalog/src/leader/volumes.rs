//! The changes that must wait for the leases of a whole volume.
//!
//! A volume becomes unwritable, or shows another cut, only behind its closed gate and when the leases that this would
//! wrong have ended.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use shardvol_format::catalog::{Command, Create, CreateLeased, Publish, Stage, Standing, Stilled};
use shardvol_format::{ClientId, Gfid, RequestId, VolumeId};
use tokio::time::Instant;

use super::office::or_busy;
use super::{Caches, Gates, Leases, Office};
use crate::state::{Outcome, Site};

/// After this the caller is told to ask again, well within its call's deadline.
const PATIENCE: Duration = Duration::from_secs(2);
/// A switch outwaits a reader that has died.
const SWITCH_PATIENCE: Duration = Duration::from_secs(15);

pub(crate) struct Volumes {
    office: Arc<Office>,
    gates: Arc<Gates>,
    caches: Arc<Caches>,
    leases: Arc<Leases>,
}

/// The volume that a command makes unwritable.
fn stilled(site: &Site, command: &Command) -> Option<VolumeId> {
    let state = match command.stills()? {
        Stilled::Named(name) => site.named(name),
        // The other site must not disturb the writers with a command that will be refused.
        Stilled::PrimaryOf(session) => {
            site.session(session).and_then(|(state, _)| state.check_may_follow().map(|()| state))
        }
    };
    state.ok().map(|state| state.volume.id)
}

impl Volumes {
    pub(super) fn new(office: &Arc<Office>, gates: &Arc<Gates>, caches: &Arc<Caches>, leases: &Arc<Leases>) -> Self {
        Self { office: office.clone(), gates: gates.clone(), caches: caches.clone(), leases: leases.clone() }
    }

    /// Logs a command. If it grants a lease, it passes the gate as any grant does. If it makes a volume unwritable, the
    /// writers first commit and close their files.
    pub(super) async fn propose_quietly(
        &self,
        request: Option<RequestId>,
        author: Option<ClientId>,
        command: Command,
    ) -> Outcome<Bytes> {
        if let Command::CreateLeased(CreateLeased { create: Create { volume, .. }, .. }) = command {
            self.office.site().volume(volume)?;
            let gate = self.gates.of(volume);
            let _no_pause = or_busy(Instant::now() + PATIENCE, gate.pass()).await?;
            return self.office.propose_as(request, author, command).await.inspect(|_| gate.expect_writes());
        }
        let Some(volume) = stilled(&self.office.site(), &command) else {
            return self.office.propose_as(request, author, command).await;
        };
        let deadline = Instant::now() + PATIENCE;
        let gate = self.gates.of(volume);
        let _no_grants = or_busy(deadline, gate.close()).await?;
        let writers = self.office.state().await.writers(volume).await?;
        let close = |(gfid, _)| self.leases.recall_writer(volume, gfid, deadline);
        futures::future::try_join_all(writers.into_iter().map(close)).await?;
        self.office.propose_as(request, author, command).await
    }

    /// Shows a secondary's staged cut, once nobody reads an older state of a file that it changes.
    pub async fn switch(&self, stage: Stage) -> Outcome<Standing> {
        let volume = self.office.state().await.staging(stage)?;
        let deadline = Instant::now() + SWITCH_PATIENCE;
        let gate = self.gates.of(volume);
        let _no_grants = gate.close().await;
        let mut affected = Vec::new();
        for (client, file) in self.leases.readers(volume, Gfid::default()..=Gfid::LAST) {
            if self.office.state().await.is_staged(volume, file.gfid).await? {
                affected.push((client, file));
            }
        }
        self.leases.recall_readers(volume, affected, deadline).await?;
        let _uncached = self.caches.uncache(volume, deadline).await?;
        self.office.propose(Publish { stage }).await
    }
}
