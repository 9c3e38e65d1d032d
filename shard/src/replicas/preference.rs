//! The order in which a client prefers a volume's bricks: by a map that the user gives, and by how
//! near they are.

use std::str::FromStr;

/// One hex digit for each brick, the last for the volume's first brick.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BrickMap(Vec<u8>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a map is one hex digit for each brick, the last for the first brick, as in 58001")]
pub struct BadMap;

impl FromStr for BrickMap {
    type Err = BadMap;

    fn from_str(text: &str) -> Result<Self, BadMap> {
        let digits = text.strip_prefix("0x").unwrap_or(text).chars().rev().map(|digit| Some(digit.to_digit(16)? as u8));
        digits.collect::<Option<Vec<_>>>().filter(|digits| !digits.is_empty()).map(Self).ok_or(BadMap)
    }
}

impl BrickMap {
    /// How many bricks it says something of.
    pub fn reach(&self) -> usize {
        self.0.iter().rposition(|digit| *digit != 0).map_or(0, |last| last + 1)
    }

    /// Sorts the volume's brick at `position` among the others: the lowest comes first.
    pub(super) fn rank(&self, position: usize, distance: u8) -> (u8, u8) {
        match self.0.get(position).copied().unwrap_or(0) {
            0 => (14, distance),
            1 => (15, distance),
            digit => (15 - digit, distance),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Preferences {
    pub write: BrickMap,
    /// Without one, reads follow `write`.
    pub read: Option<BrickMap>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(map: &str) -> Vec<usize> {
        let (map, mut bricks) = (map.parse::<BrickMap>().unwrap(), Vec::from_iter(0..7));
        bricks.sort_by_key(|position| map.rank(*position, [0, 4, 2, 9, 9, 1, 3][*position]));
        bricks
    }

    #[test]
    fn high_digits_come_first_then_the_nearest_and_ones_come_last() {
        assert_eq!(order("58001"), [3, 4, 5, 2, 6, 1, 0]);
        assert_eq!(order("0"), [0, 5, 2, 6, 1, 3, 4]);
        assert_eq!(order("f2")[..2], [1, 0]);
        assert_eq!(["", "12g", "-1"].map(str::parse::<BrickMap>), [Err(BadMap), Err(BadMap), Err(BadMap)]);
    }
}
