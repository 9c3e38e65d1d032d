//! Swaps the roles of a session's two ends, and settles which is the primary when both are writable.

use std::time::Duration;

use shardvol_format::catalog::{CatalogError, Demote, Handing, Session, SetHanding, Standing, TakeOver};
use tokio::time::{Instant, sleep};

use crate::SessionError;
use crate::admin::FailedBack;
use crate::error::Outcome;
use crate::protocol::GetStanding;
use crate::receiver::STILLING;
use crate::runner::{RETRY_PAUSES, Runner};

/// Writes are stopped once a cut arrives this quickly, or after this many that did not.
const CAUGHT_UP: Duration = Duration::from_secs(2);
const MAX_ROUNDS: u32 = 5;

impl Runner {
    async fn standings(&self) -> Outcome<(Standing, Standing)> {
        Ok((self.leader.standing(self.id).await?, self.link.ask(GetStanding { session: self.link.peer }).await?))
    }

    pub(crate) async fn begin_switchover(&self, term: u64) -> Outcome {
        let (own, peer) = self.standings().await?;
        self.progress.lock().abort = None;
        let ask = |session| SetHanding { session, term, handing: Handing::Asked };
        match (own.is_sending, peer.is_sending) {
            _ if own.term != term => Ok(()),
            (true, true) => Err(SessionError::BothWritable),
            _ if !(if own.is_sending { peer.could_write } else { own.could_write }) => Err(SessionError::Unwritable),
            (true, false) => Ok(self.leader.propose(ask(self.id)).await?),
            (false, true) => self.link.propose(ask(self.link.peer)).await,
            (false, false) => Err(CatalogError::SwitchingOver.into()),
        }
    }

    pub(crate) async fn has_switched_over(&self, term: u64) -> Outcome<bool> {
        let has_given_up = |end: &Standing| end.is_sending && end.term == term && end.handing == Handing::No;
        if has_given_up(&self.leader.standing(self.id).await?) {
            let cause = self
                .progress
                .lock()
                .abort
                .as_ref()
                .map_or("the session was stopped or has failed".to_owned(), ToString::to_string);
            return Err(SessionError::Aborted { cause });
        }
        let (own, peer) = self.standings().await?;
        if has_given_up(&peer) {
            return Err(SessionError::Aborted { cause: "its session's status says why".to_owned() });
        }
        Ok(own.term > term && peer.term > term)
    }

    /// Takes a switchover's next step, after a cut that took this long to arrive.
    pub(crate) async fn go_on_handing(&self, &Session { term, handing, .. }: &Session, took: Duration) -> Outcome {
        let handing = if handing == Handing::Asked { Handing::Frozen } else { Handing::Given };
        {
            let rounds = &mut self.progress.lock().rounds;
            *rounds = if handing == Handing::Frozen && took > CAUGHT_UP { (*rounds + 1) % MAX_ROUNDS } else { 0 };
            if *rounds > 0 {
                return Ok(());
            }
        }
        match self.leader.propose(SetHanding { session: self.id, term, handing }).await {
            Err(CatalogError::Busy) => sleep(RETRY_PAUSES.0).await,
            outcome => outcome?,
        }
        Ok(())
    }

    /// A primary that has not given its role up takes writes again.
    pub(crate) async fn abort_switchover(&self, cause: SessionError) {
        if let Ok(session) = self.session()
            && matches!(session.handing, Handing::Asked | Handing::Frozen)
        {
            self.progress.lock().abort = Some(cause);
            let _tried_after_the_next_failure =
                self.leader.propose(SetHanding { session: self.id, term: session.term, handing: Handing::No }).await;
        }
    }

    /// Tells the other end that the role is free, however long that takes.
    pub(crate) async fn hand_over(&self, term: u64) {
        let tell = async || {
            self.link.propose(TakeOver { session: self.link.peer, term }).await?;
            Outcome::Ok(self.leader.propose(SetHanding { session: self.id, term, handing: Handing::No }).await?)
        };
        while let Err(error) = tell().await {
            self.set_fault(Some(error));
            sleep(RETRY_PAUSES.1 / 3).await;
        }
    }

    pub(crate) async fn fail_back(&self, keep_old: bool, dry_run: bool) -> Outcome<FailedBack> {
        let (own, peer) = self.standings().await?;
        if !(own.is_sending && peer.is_sending) {
            return Err(SessionError::OneWritable);
        }
        let (is_here, deadline) = ((own.term < peer.term) != keep_old, Instant::now() + STILLING);
        let kept = match is_here {
            _ if dry_run => None,
            false => Some(self.link.propose(Demote { session: self.link.peer, term: peer.term, peer: own }).await?),
            true => loop {
                match self.leader.propose(Demote { session: self.id, term: own.term, peer: peer.clone() }).await {
                    Err(CatalogError::Busy) if Instant::now() < deadline => sleep(RETRY_PAUSES.0).await,
                    outcome => break Some(outcome?),
                }
            },
        };
        Ok(FailedBack { is_here, kept })
    }
}
