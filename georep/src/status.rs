//! Gathers the facts for a session's status. What it says of them is in [`plan`].

mod plan;

use futures::{StreamExt, stream};
use shardvol_catalog::{Cursor, NOW};
use shardvol_format::brick::Source;
use shardvol_format::catalog::{CatalogError, Part};
use shardvol_format::{BLOCK, CutId, Timestamp};
use tokio::time::Instant;

use self::plan::Facts;
use crate::admin::{Backlog, SessionStatus};
use crate::changes::{Changed, sort};
use crate::end::End;
use crate::protocol::GetStatus;
use crate::runner::Runner;

/// How many shards' changelogs one status asks. Each further changed shard counts as a whole.
const MEASURED: u64 = 256;
const AT_ONCE: usize = 16;

/// A secondary adds what its primary knows.
pub(crate) async fn of_session(runner: &Runner) -> Result<SessionStatus, CatalogError> {
    let own = of_this_end(runner).await?;
    if own.is_sending {
        return Ok(own);
    }
    let link = &runner.end.link;
    let asked = match link.obstacle() {
        Some(obstacle) => Err(obstacle),
        None => link.ask(GetStatus { session: link.peer }).await,
    };
    Ok(plan::with_primarys(own, asked))
}

pub(crate) async fn of_this_end(runner: &Runner) -> Result<SessionStatus, CatalogError> {
    let end = &runner.end;
    let site = end.leader.site();
    let health = runner.health();
    let meter = runner.meter();
    let (state, session) = site.session(end.id)?;
    let since_position = if session.is_sending { backlog(end, session.position.id).await? } else { Backlog::default() };
    let since_target = match session.target {
        Some(target) if meter.covered() > 0 => Some(backlog(end, target.id).await?),
        _ => None,
    };
    let facts = Facts { volume: &state.volume, session, health: &health, meter: &meter, since_position, since_target };
    Ok(facts.status(Instant::now(), Timestamp::now()))
}

/// What has changed since a cut, as far as writers have told the catalog.
async fn backlog(end: &End, since: CutId) -> Result<Backlog, CatalogError> {
    let (mut next, mut backlog) = (Some(Cursor::after(since)), Backlog::default());
    while let Some(cursor) = next {
        // A session that moves on meanwhile has just caught up with what was being counted.
        let Ok((differences, following)) = end.leader.differences(end.volume, (since, NOW), &cursor).await else {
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
            measure(end, changed, backlog.shards <= MEASURED)
        });
        let sizes: Vec<_> = sizes.buffer_unordered(AT_ONCE).collect().await;
        (backlog.bytes, next) = (backlog.bytes + sizes.iter().sum::<u64>(), following);
    }
    Ok(backlog)
}

async fn measure(end: &End, Changed { shard, row, from }: Changed, exactly: bool) -> u64 {
    let mut source = Source::of(shard, &row);
    source.bricks.retain(|brick| row.code.is_some() || end.replicas.is_up(*brick));
    if let Some(from) = from.filter(|_| exactly)
        && let Ok(list) = end.replicas.changes(&source, from).await
    {
        return u64::from(list.allocation().count()) * BLOCK as u64;
    }
    u64::from(row.blocks) * BLOCK as u64
}
