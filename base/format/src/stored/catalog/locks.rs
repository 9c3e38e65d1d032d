//! Advisory locks on ranges of a file, with the rules of `fcntl`. It does no I/O.

use serde::{Deserialize, Serialize};

use crate::ClientId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockKind {
    Shared,
    Exclusive,
    /// Asking for it gives a range up.
    Unlocked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub client: ClientId,
    /// A process or an open file, in the client's terms.
    pub owner: u64,
    pub pid: u32,
    pub kind: LockKind,
    /// Both are within the range.
    pub first: u64,
    pub last: u64,
}

impl Lock {
    pub fn has_owner_of(&self, other: &Self) -> bool {
        (self.client, self.owner) == (other.client, other.owner)
    }

    pub fn is_blocked_by(&self, held: &Self) -> bool {
        let clashes = self.kind != LockKind::Unlocked && [self.kind, held.kind].contains(&LockKind::Exclusive);
        clashes && !self.has_owner_of(held) && self.first <= held.last && held.first <= self.last
    }

    /// Lays it over its owner's locks, which it splits, shortens or joins.
    pub fn apply(mut self, locks: &mut Vec<Self>) {
        let asked = self;
        let touches = |held: &mut Self| {
            asked.has_owner_of(held)
                && asked.first <= held.last.saturating_add(1)
                && held.first <= asked.last.saturating_add(1)
        };
        for held in locks.extract_if(.., touches).collect::<Vec<_>>() {
            if held.kind == asked.kind {
                (self.first, self.last) = (self.first.min(held.first), self.last.max(held.last));
            } else {
                locks.extend((held.first < asked.first).then(|| Self { last: asked.first - 1, ..held }));
                locks.extend((held.last > asked.last).then(|| Self { first: asked.last + 1, ..held }));
            }
        }
        locks.extend((self.kind != LockKind::Unlocked).then_some(self));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn locks_agree_with_a_table_of_bytes(asks in prop::collection::vec((0..3usize, 0..3usize, 0..12usize, 0..6usize), 0..40)) {
            let (mut locks, mut table) = (Vec::new(), [[LockKind::Unlocked; 18]; 3]);
            for (owner, kind, first, more) in asks {
                let (kind, last) = ([LockKind::Shared, LockKind::Exclusive, LockKind::Unlocked][kind], first + more);
                let lock = Lock { client: ClientId(1), owner: owner as u64, pid: 0, kind, first: first as u64, last: last as u64 };
                let mut others = (0..3).filter(|other| *other != owner).flat_map(|other| &table[other][first..=last]);
                let is_blocked = match kind {
                    LockKind::Shared => others.any(|held| *held == LockKind::Exclusive),
                    LockKind::Exclusive => others.any(|held| *held != LockKind::Unlocked),
                    LockKind::Unlocked => false,
                };
                prop_assert_eq!(locks.iter().any(|held| lock.is_blocked_by(held)), is_blocked);
                if !is_blocked {
                    lock.apply(&mut locks);
                    table[owner][first..=last].fill(kind);
                }
                let runs = table.iter().flat_map(|bytes| bytes.chunk_by(PartialEq::eq));
                prop_assert_eq!(locks.len(), runs.filter(|run| run[0] != LockKind::Unlocked).count());
            }
        }
    }
}
