//! One answer from each of several clients. It does no I/O.
//!
//! Only those who were asked are heard, and only the first answer of each.

use std::collections::BTreeMap;

use shardvol_format::ClientId;

use crate::leader::clients::roster::Attached;

pub(crate) struct Round<T> {
    awaited: Vec<ClientId>,
    answers: BTreeMap<ClientId, T>,
}

impl<T> Round<T> {
    pub fn new(clients: &[ClientId]) -> Self {
        Self { awaited: clients.to_vec(), answers: BTreeMap::new() }
    }

    pub fn hear(&mut self, client: ClientId, answer: T) {
        if let Some(at) = self.awaited.iter().position(|awaited| *awaited == client) {
            self.awaited.remove(at);
            let earlier = self.answers.insert(client, answer);
            debug_assert!(earlier.is_none(), "no client is asked twice");
        }
    }

    pub fn is_complete(&self) -> bool {
        self.awaited.is_empty()
    }

    /// Whether a client has detached that has yet to answer.
    pub fn is_hopeless(&self, attached: &Attached) -> bool {
        self.awaited.iter().any(|client| !attached.contains_key(client))
    }

    /// Ends the round with all answers, or else with the clients that are late.
    pub fn end(self) -> Result<BTreeMap<ClientId, T>, Vec<ClientId>> {
        if self.is_complete() { Ok(self.answers) } else { Err(self.awaited) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::leader::fixtures::{A, B, C, attached};

    #[test]
    fn strangers_and_second_answers_are_ignored() {
        let mut round = Round::new(&[A, B]);
        for (client, answer) in [(C, 0), (B, 1), (B, 2)] {
            round.hear(client, answer);
            assert!(!round.is_complete());
        }
        round.hear(A, 3);
        assert_eq!(round.end(), Ok(BTreeMap::from([(A, 3), (B, 1)])));
    }

    #[test]
    fn a_round_that_ends_early_names_those_who_are_late() {
        let mut round = Round::new(&[A, B, C]);
        round.hear(B, ());
        assert_eq!(round.end(), Err(vec![A, C]));
    }

    #[test]
    fn a_client_may_detach_once_it_has_answered() {
        let mut round = Round::new(&[A, B]);
        round.hear(A, ());
        assert!(!round.is_hopeless(&attached(&[B])));
        assert!(round.is_hopeless(&attached(&[A])));
    }
}
