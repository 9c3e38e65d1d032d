//! What a brick is to do with a block besides storing it. It does no I/O.

use serde::{Deserialize, Serialize};

use crate::BrickId;

/// A set of a shard's replicas: bit 0 is its first brick.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Duty(pub u8);

impl Duty {
    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn places(self) -> impl Iterator<Item = usize> {
        (0..u8::BITS as usize).filter(move |place| self.0 >> place & 1 == 1)
    }

    pub fn without(self, place: usize) -> Self {
        Self(self.0 & !Self::from_iter([place]).0)
    }
}

impl FromIterator<usize> for Duty {
    fn from_iter<I: IntoIterator<Item = usize>>(places: I) -> Self {
        Self(places.into_iter().filter(|place| *place < u8::BITS as usize).fold(0, |mask, place| mask | 1 << place))
    }
}

impl std::ops::BitOrAssign for Duty {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relay {
    /// The bricks that the bits of a duty stand for.
    pub replicas: Vec<BrickId>,
    /// The replicas that get the block from this brick, or through it.
    pub duty: Duty,
    /// The copies that exist before this brick answers, its own included.
    pub confirms: u8,
    /// Whether it sends to all of its duty itself, and not to one that passes the block on.
    pub is_star: bool,
}

impl Relay {
    /// The next brick of a chain, which is the cheapest to reach, and what that one is to do.
    pub fn next_hop<C: Ord>(&self, cost: impl Fn(BrickId) -> C) -> Option<(usize, Self)> {
        let place = self
            .duty
            .places()
            .filter(|place| *place < self.replicas.len())
            .min_by_key(|place| cost(self.replicas[*place]))?;
        Some((
            place,
            Self { duty: self.duty.without(place), confirms: self.confirms.saturating_sub(1), ..self.clone() },
        ))
    }

    /// The set of just this brick.
    pub fn only(&self, brick: BrickId) -> Duty {
        self.replicas.iter().position(|replica| *replica == brick).into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hop_clears_a_bit_and_lowers_the_confirms() {
        let first = Relay { replicas: (1..=5).map(BrickId).collect(), duty: Duty(0x19), confirms: 3, is_star: false };
        let hops = std::iter::successors(first.next_hop(|_| 0), |(_, relay)| relay.next_hop(|_| 0));
        let hops: Vec<_> = hops.map(|(place, relay)| (place + 1, relay.duty.0, relay.confirms)).collect();
        assert_eq!(hops, [(1, 0x18, 2), (4, 0x10, 1), (5, 0, 0)]);
        assert_eq!(first.next_hop(|brick| brick != BrickId(5)).unwrap().0, 4, "the better link comes first");
    }
}
