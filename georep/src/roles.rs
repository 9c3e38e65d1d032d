//! Answers an operator who swaps the roles of a session's two ends, or picks the primary when both are writable.
//!
//! It asks both ends where they stand, and logs what [`plan`] makes of that. The primary's machine does the rest.

pub(crate) mod plan;

use shardvol_format::catalog::{CatalogError, Demote, Handing, SetHanding, Standing};
use tokio::time::{Instant, sleep};

use self::plan::Side;
use crate::admin::{FailBack, FailedBack};
use crate::end::End;
use crate::error::Outcome;
use crate::machine::SHORTEST_PAUSE;
use crate::receiver::STILLING;
use crate::runner::Runner;

/// This end's, and the other's.
async fn standings(end: &End) -> Outcome<(Standing, Standing)> {
    Ok((end.leader.standing(end.id).await?, end.peer_standing().await?))
}

pub(crate) async fn begin_switchover(runner: &Runner, term: u64) -> Outcome {
    let end = &runner.end;
    let (own, peer) = standings(end).await?;
    runner.switchover_asked();
    let ask = |session| SetHanding { session, term, handing: Handing::Asked };
    match plan::hands_over(term, &own, &peer)? {
        None => Ok(()),
        Some(Side::Here) => Ok(end.leader.propose(ask(end.id)).await?),
        Some(Side::There) => end.link.propose(ask(end.link.peer)).await,
    }
}

pub(crate) async fn has_switched_over(runner: &Runner, term: u64) -> Outcome<bool> {
    let end = &runner.end;
    // The link may be why this end gave up, so the other is not asked yet.
    let own = end.leader.standing(end.id).await?;
    plan::check_not_called_off(term, &own, runner.called_off())?;
    let (own, peer) = standings(end).await?;
    plan::has_switched_over(term, &own, &peer)
}

pub(crate) async fn fail_back(end: &End, call: FailBack) -> Outcome<FailedBack> {
    let (own, peer) = standings(end).await?;
    let side = plan::gives_way(&call, &own, &peer)?;
    let kept = match side {
        _ if call.dry_run => None,
        Side::Here => Some(demote(end, Demote { session: end.id, term: own.term, peer }).await?),
        Side::There => Some(end.link.propose(Demote { session: end.link.peer, term: peer.term, peer: own }).await?),
    };
    Ok(FailedBack { is_here: side == Side::Here, kept })
}

/// Waits for the volume's writers to close or expire. Returns the snapshot that keeps its last state.
async fn demote(end: &End, command: Demote) -> Outcome<String> {
    let deadline = Instant::now() + STILLING;
    loop {
        match end.leader.propose(command.clone()).await {
            Err(CatalogError::Busy) if Instant::now() < deadline => sleep(SHORTEST_PAUSE).await,
            outcome => return Ok(outcome?),
        }
    }
}
