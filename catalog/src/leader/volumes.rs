//! What the leader does for a whole volume: stills its writers, and takes its snapshots.

use std::time::Duration;

use bytes::Bytes;
use shardvol_format::catalog::*;
use shardvol_format::{ClientId, CutId, LeaseId, RequestId, VolumeId};
use tokio::time::{Instant, sleep, timeout_at};

use super::Leader;
use crate::Site;
use crate::state::Outcome;

/// After this the caller is told to ask again, well within its call's deadline.
const PATIENCE: Duration = Duration::from_secs(2);
/// Long enough for a dead writer to expire and be recovered.
const CUT_PATIENCE: Duration = Duration::from_secs(25);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The volume that a command makes unwritable.
fn stilled(site: &Site, command: &Command) -> Option<VolumeId> {
    let state = match command {
        Command::StopVolume(StopVolume { name }) => site.named(name),
        Command::AddSession(AddSession { name, session, dry_run: false, .. }) if !session.is_sending => {
            site.named(name)
        }
        Command::Demote(Demote { session, .. })
        | Command::SetHanding(SetHanding { session, handing: Handing::Frozen, .. }) => {
            // The other site must not disturb the writers with a command that will be refused.
            site.session(*session).and_then(|(state, _)| state.check_may_follow().map(|()| state))
        }
        _ => return None,
    };
    state.ok().map(|state| state.volume.id)
}

impl Leader {
    /// Logs a command. If it makes a volume unwritable, the writers first commit and close their files.
    pub(crate) async fn propose_quietly(
        &self,
        request: Option<RequestId>,
        author: Option<ClientId>,
        command: Command,
    ) -> Outcome<Bytes> {
        if let Command::CreateLeased(CreateLeased { create: Create { volume, .. }, .. }) = command {
            self.site().volume(volume)?;
            let turns = self.turns(volume);
            let _no_pause =
                timeout_at(Instant::now() + PATIENCE, turns.gate.read()).await.map_err(|_| CatalogError::Busy)?;
            return self.propose_as(request, author, command).await.inspect(|_| turns.cutter.expect_writes());
        }
        let Some(volume) = stilled(&self.site(), &command) else {
            return self.propose_as(request, author, command).await;
        };
        let (turns, deadline) = (self.turns(volume), Instant::now() + PATIENCE);
        let _no_grants = timeout_at(deadline, turns.gate.write()).await.map_err(|_| CatalogError::Busy)?;
        let writers = self.state().await.writers(volume).await?;
        let close = |(gfid, _)| self.await_writer(Leased { volume, gfid, lease: LeaseId::random() }, deadline);
        futures::future::try_join_all(writers.into_iter().map(close)).await?;
        self.propose_as(request, author, command).await
    }

    /// Repeating it is harmless.
    pub async fn take_snapshot(&self, volume: VolumeId, snapshot: Snapshot) -> Outcome {
        let deadline = Instant::now() + CUT_PATIENCE;
        loop {
            let site = self.site();
            if site.volume(volume)?.snapshots.contains_key(&snapshot.id) {
                return Ok(());
            }
            site.volume(volume)?.check_new_snapshot(&snapshot.name)?;
            match self.cut(volume, Purpose::Snapshot(snapshot.clone()), CutId(0)).await {
                Err(CatalogError::CutDropped | CatalogError::Recovering) if Instant::now() < deadline => {
                    sleep(RETRY_PAUSE).await
                }
                Ok(_) | Err(CatalogError::SnapshotExists { .. }) => {}
                Err(error) => return Err(error),
            }
        }
    }
}
