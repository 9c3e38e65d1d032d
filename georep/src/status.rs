//! Works out how a session stands.

use futures::{StreamExt, stream};
use shardvol_catalog::{Cursor, NOW};
use shardvol_format::brick::Source;
use shardvol_format::catalog::{CatalogError, Handing, Part, Session, SessionState};
use shardvol_format::{BLOCK, CutId};

use crate::admin::{Backlog, SessionStatus};
use crate::delivery::{Changed, sort};
use crate::protocol::GetStatus;
use crate::runner::Runner;

/// How many shards' changelogs one status asks. Each further changed shard counts as a whole.
const MEASURED: u64 = 256;
const AT_ONCE: usize = 16;

impl Runner {
    /// A secondary adds what its primary knows. Cut off from that, it is as far behind as its cut is old.
    pub(crate) async fn status(&self) -> Result<SessionStatus, CatalogError> {
        let own = self.own_status().await?;
        let asked = match self.link.obstacle() {
            _ if own.is_sending => return Ok(own),
            Some(obstacle) => Err(obstacle),
            None => self.link.ask(GetStatus { session: self.link.peer }).await,
        };
        Ok(match asked {
            Ok(primarys) if primarys.is_sending => SessionStatus {
                volume: own.volume,
                remote: own.remote,
                is_sending: false,
                bricks: own.bricks,
                ..primarys
            },
            asked => SessionStatus { fault: asked.err().or(own.fault), ..own },
        })
    }

    pub(crate) async fn own_status(&self) -> Result<SessionStatus, CatalogError> {
        let (site, progress) = (self.leader.site(), self.progress.lock().clone());
        let (state, session) = site.session(self.id)?;
        let Session { is_sending, position, checkpoint, .. } = *session;
        let mut traffic = session.traffic.clone();
        traffic.add(&progress.traffic);
        let mut behind = if is_sending { self.backlog(position.id).await? } else { Backlog::default() };
        if let Some(target) = session.target.filter(|_| progress.covered > 0) {
            // What has been sent may have been written again since.
            behind.bytes = behind.bytes.saturating_sub(progress.covered).max(self.backlog(target.id).await?.bytes);
        }
        let behind_since = if is_sending { progress.behind_since } else { Some(position.time) };
        Ok(SessionStatus {
            volume: state.volume.name.clone(),
            remote: session.peer.named.clone(),
            is_sending,
            state: if is_sending { session.state } else { SessionState::Started },
            is_switching_over: session.handing != Handing::No,
            is_connected: progress.is_connected,
            fault: progress.fault,
            failures: progress.failures,
            synced: (position.id != CutId(0))
                .then_some((if is_sending { position.id } else { session.peer_cut }.0, position.time)),
            checkpoint,
            lag_seconds: behind_since.map_or(0.0, |since| since.age().as_secs_f64()),
            behind,
            bytes_sent: traffic.total(),
            bytes_per_second: progress.throttle.rate() as u64,
            bricks: state
                .volume
                .bricks
                .iter()
                .map(|brick| (brick.clone(), traffic.bricks.get(&brick.id).copied().unwrap_or(0)))
                .collect(),
        })
    }

    /// What has changed since a cut, as far as writers have told the catalog.
    async fn backlog(&self, since: CutId) -> Result<Backlog, CatalogError> {
        let (mut next, mut backlog) = (Some(Cursor::after(since)), Backlog::default());
        while let Some(cursor) = next {
            // A session that moves on meanwhile has just caught up with what was being counted.
            let Ok((differences, following)) = self.leader.differences(self.volume, (since, NOW), &cursor).await else {
                break;
            };
            let (rows, mut shards) = sort(differences)?;
            for row in rows {
                *match row.part {
                    Part::Entry(_) => &mut backlog.names,
                    Part::Shard(_) => &mut backlog.shards,
                    _ => &mut backlog.attributes,
                } += 1;
            }
            shards.retain(Changed::is_new);
            let sizes = stream::iter(shards).map(|changed| {
                backlog.shards += 1;
                self.measure(changed, backlog.shards <= MEASURED)
            });
            let sizes: Vec<_> = sizes.buffer_unordered(AT_ONCE).collect().await;
            (backlog.bytes, next) = (backlog.bytes + sizes.iter().sum::<u64>(), following);
        }
        Ok(backlog)
    }

    async fn measure(&self, Changed { shard, row, from }: Changed, exactly: bool) -> u64 {
        let mut source = Source::of(shard, &row);
        source.bricks.retain(|brick| row.code.is_some() || self.replicas.is_up(*brick));
        if let Some(from) = from.filter(|_| exactly)
            && let Ok(list) = self.replicas.changes(&source, from).await
        {
            return u64::from(list.allocation().count()) * BLOCK as u64;
        }
        u64::from(row.blocks) * BLOCK as u64
    }
}
