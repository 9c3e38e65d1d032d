//! Writers lock ranges of one file. No two that clash may be held at once, and none is refused without a cause.

use std::ops::Range;

use shardvol_format::Gfid;
use shardvol_format::catalog::LockKind;
use shardvol_shard::internal::{Client, Handle, LockRequest};

use crate::history::{History, Moment};
use crate::operator::Failure;
use crate::workload::Outcome;
use crate::world::Process;

const BYTES: usize = 3;
/// An owner that only asks.
const ONLOOKER: u64 = u64::MAX;

#[derive(Debug)]
pub struct Attempt {
    bytes: Range<u64>,
    is_exclusive: bool,
    /// It may have been held all this time. Unless its end is known, that is for ever.
    possible: Range<Moment>,
    outcome: Option<Answer>,
}

#[derive(Debug)]
enum Answer {
    Refused,
    /// It was sure to be held during this time, in which another owner asked whether it was.
    Held {
        during: Range<Moment>,
        was_seen: bool,
    },
}

/// Whether the client has been attached from when `owner` locked the file until this is called.
pub async fn has_kept_lock(handle: &Handle, owner: u64) -> Outcome<bool> {
    handle.lock_against(LockRequest::whole(ONLOOKER, LockKind::Exclusive), false).await?;
    Ok(handle.has_locks(owner))
}

pub async fn hold_one(process: &Process, client: &Client, file: Gfid) -> Outcome {
    let handle = client.open(file).await?;
    let tick = || process.sim.lock().history.tick();
    let first = process.pick(0..BYTES);
    let bytes = first as u64..process.pick(first..BYTES) as u64 + 1;
    let is_exclusive = process.pick(0..3) > 0;
    let kind = if is_exclusive { LockKind::Exclusive } else { LockKind::Shared };
    let owner = tick();
    let request = LockRequest { owner, pid: 0, kind, first: bytes.start, last: bytes.end - 1 };
    let at = {
        let attempts = &mut process.sim.lock().history.locks;
        attempts.push(Attempt { bytes, is_exclusive, possible: owner..Moment::MAX, outcome: None });
        attempts.len() - 1
    };
    let hold = async {
        if !handle.try_lock(request).await? {
            return Ok(Some(Answer::Refused));
        }
        let granted = tick();
        process.pause(process.pick(1..600) as u64).await;
        let question = LockRequest { owner: ONLOOKER, kind: LockKind::Exclusive, ..request };
        let was_seen = handle.lock_against(question, false).await?.is_some();
        let held = Answer::Held { during: granted..tick(), was_seen };
        has_kept_lock(&handle, owner).await.map(|has_kept| has_kept.then_some(held))
    };
    let outcome = hold.await;
    handle.unlock_all(owner).await;
    if let Some(answer) = outcome? {
        let history = &mut process.sim.lock().history;
        history.locks[at].possible.end = history.tick();
        history.locks[at].outcome = Some(answer);
    }
    Ok(())
}

/// Locks end with their clients.
pub async fn check_all_free(client: &Client, file: Gfid) -> Result<(), Failure> {
    match client.open(file).await?.lock_against(LockRequest::whole(ONLOOKER, LockKind::Exclusive), false).await? {
        Some(lock) => Err(format!("a lock has outlived its client: {lock:?}").into()),
        None => Ok(()),
    }
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

pub fn locks_exclude_each_other(history: &History) -> Option<String> {
    history.locks.iter().find_map(|attempt| {
        let clashes = |other: &&Attempt| {
            let is_other = !std::ptr::eq(attempt, *other);
            is_other && (attempt.is_exclusive || other.is_exclusive) && overlap(&attempt.bytes, &other.bytes)
        };
        let mut rivals = history.locks.iter().filter(clashes);
        match attempt.outcome.as_ref()? {
            Answer::Refused => {
                let is_cause = |other: &Attempt| {
                    !matches!(other.outcome, Some(Answer::Refused)) && overlap(&attempt.possible, &other.possible)
                };
                (!rivals.any(is_cause)).then(|| format!("locks, one was refused with none in its way: {attempt:?}"))
            }
            Answer::Held { was_seen: false, .. } => Some(format!("locks, one was held and not seen: {attempt:?}")),
            Answer::Held { during: own, .. } => rivals
                .find(|other| matches!(&other.outcome, Some(Answer::Held { during, .. }) if overlap(own, during)))
                .map(|other| format!("locks, two that clash were held at once: {attempt:?} and {other:?}")),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Byte 0 is held alone from 10 to 20, and then there is this attempt to share some bytes.
    fn is_noticed(bytes: Range<u64>, possible: Range<Moment>, answer: Answer) -> bool {
        let held = Some(Answer::Held { during: 10..20, was_seen: true });
        let mut history = History::default();
        history.locks = vec![
            Attempt { bytes: 0..1, is_exclusive: true, possible: 9..21, outcome: held },
            Attempt { bytes, is_exclusive: false, possible, outcome: Some(answer) },
        ];
        locks_exclude_each_other(&history).is_some()
    }

    #[test]
    fn a_double_grant_a_groundless_refusal_and_a_lost_lock_are_noticed() {
        let held = |was_seen| Answer::Held { during: 15..25, was_seen };
        assert!(is_noticed(0..2, 14..26, held(true)) && !is_noticed(1..2, 14..26, held(true)));
        assert!(is_noticed(0..2, 30..31, Answer::Refused) && !is_noticed(0..2, 14..15, Answer::Refused));
        assert!(is_noticed(1..2, 14..26, held(false)));
    }
}
