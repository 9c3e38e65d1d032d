//! Which end changes its role, given where both stand. It does no I/O.
//!
//! A switchover needs exactly one writable end, and a failback two. The answer is the same at either site.

use shardvol_format::catalog::{CatalogError, Handing, Standing};

use crate::SessionError;
use crate::admin::FailBack;
use crate::error::Outcome;

/// One of a session's two ends, as the site that was asked sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Here,
    There,
}

/// The primary that is to give up the role that it has in `term`. With none, the roles have changed since.
pub(crate) fn hands_over(term: u64, own: &Standing, peer: &Standing) -> Outcome<Option<Side>> {
    let successor = if own.is_sending { peer } else { own };
    match (own.is_sending, peer.is_sending) {
        _ if own.term != term => Ok(None),
        (true, true) => Err(SessionError::BothWritable),
        _ if !successor.could_write => Err(SessionError::Unwritable),
        (true, false) => Ok(Some(Side::Here)),
        (false, true) => Ok(Some(Side::There)),
        (false, false) => Err(CatalogError::SwitchingOver.into()),
    }
}

/// Whether an end that was asked to hand over in `term` is an ordinary primary again.
fn has_called_off(term: u64, end: &Standing) -> bool {
    end.is_sending && end.term == term && end.handing == Handing::No
}

/// Fails if this end has called the switchover off. Its machine knows the `cause` if that was a failure of its own.
pub(crate) fn check_not_called_off(term: u64, own: &Standing, cause: Option<SessionError>) -> Outcome {
    if !has_called_off(term, own) {
        return Ok(());
    }
    let cause = cause.map_or("the session was stopped or has failed".to_owned(), |cause| cause.to_string());
    Err(SessionError::Aborted { cause })
}

/// Fails if the other end has called the switchover off.
pub(crate) fn has_switched_over(term: u64, own: &Standing, peer: &Standing) -> Outcome<bool> {
    if has_called_off(term, peer) {
        return Err(SessionError::Aborted { cause: "its session's status says why".to_owned() });
    }
    Ok(own.term > term && peer.term > term)
}

/// The end that becomes the secondary in a failback. The promoted one has the higher term.
pub(crate) fn gives_way(call: &FailBack, own: &Standing, peer: &Standing) -> Outcome<Side> {
    if !(own.is_sending && peer.is_sending) {
        return Err(SessionError::OneWritable);
    }
    let is_old_primary = own.term < peer.term;
    Ok(if is_old_primary == call.keep_old { Side::There } else { Side::Here })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use shardvol_format::SessionId;

    use super::*;

    fn primary(term: u64) -> Standing {
        Standing { is_sending: true, ..secondary(term) }
    }

    fn secondary(term: u64) -> Standing {
        Standing { term, could_write: true, ..Standing::default() }
    }

    fn failback(keep_old: bool) -> FailBack {
        FailBack { session: SessionId(1), keep_old, dry_run: false }
    }

    #[test]
    fn a_switchover_needs_one_primary_and_a_successor_that_could_write() {
        let read_only = |end| Standing { could_write: false, ..end };
        let table = [
            (primary(4), secondary(4), Ok(Some(Side::Here))),
            (secondary(4), primary(4), Ok(Some(Side::There))),
            (read_only(primary(4)), secondary(4), Ok(Some(Side::Here))),
            (primary(4), read_only(secondary(4)), Err(SessionError::Unwritable)),
            (read_only(secondary(4)), primary(4), Err(SessionError::Unwritable)),
            (primary(4), primary(5), Err(SessionError::BothWritable)),
            (secondary(4), secondary(5), Err(CatalogError::SwitchingOver.into())),
            // A call that is repeated does not swap the roles back.
            (secondary(5), primary(5), Ok(None)),
        ];
        for (own, peer, expected) in table {
            assert_eq!(hands_over(4, &own, &peer), expected, "{own:?} {peer:?}");
        }
    }

    #[test]
    fn a_switchover_is_over_once_both_ends_have_a_later_term() {
        let frozen = Standing { handing: Handing::Frozen, ..primary(4) };
        assert_eq!(has_switched_over(4, &secondary(4), &frozen), Ok(false));
        assert_eq!(has_switched_over(4, &secondary(4), &secondary(5)), Ok(false));
        assert_eq!(has_switched_over(4, &primary(5), &secondary(5)), Ok(true));
        assert!(matches!(has_switched_over(4, &secondary(4), &primary(4)), Err(SessionError::Aborted { .. })));
    }

    #[test]
    fn a_primary_that_has_called_a_switchover_off_says_why() {
        let aborted = |cause: &str| Err(SessionError::Aborted { cause: cause.to_owned() });
        let cause = SessionError::BothWritable;
        assert_eq!(check_not_called_off(4, &primary(4), Some(cause.clone())), aborted(&cause.to_string()));
        assert_eq!(check_not_called_off(4, &primary(4), None), aborted("the session was stopped or has failed"));
        assert_eq!(check_not_called_off(4, &Standing { handing: Handing::Asked, ..primary(4) }, None), Ok(()));
        assert_eq!(check_not_called_off(4, &primary(5), Some(cause)), Ok(()));
    }

    #[test]
    fn the_old_primary_gives_way_unless_it_is_to_be_kept() {
        assert_eq!(gives_way(&failback(false), &primary(0), &primary(1)), Ok(Side::Here));
        assert_eq!(gives_way(&failback(true), &primary(0), &primary(1)), Ok(Side::There));
        assert_eq!(gives_way(&failback(false), &primary(1), &secondary(1)), Err(SessionError::OneWritable));
    }

    proptest! {
        #[test]
        fn both_sites_pick_the_same_end_in_a_failback(old in 0..9u64, ahead in 1..9u64, keep_old: bool) {
            let (old, promoted) = (primary(old), primary(old + ahead));
            let here = gives_way(&failback(keep_old), &old, &promoted).unwrap();
            let there = gives_way(&failback(keep_old), &promoted, &old).unwrap();
            prop_assert_ne!(here, there);
        }
    }
}
