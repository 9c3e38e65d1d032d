//! Makes up values of a type until every variant of every enum within it has occurred.
//!
//! Options are `Some`, collections have elements and neighbouring values differ, unless the type contains itself.

use std::any::type_name;
use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde::de::value::{Error, U64Deserializer};

use crate::trace::{Source, trace};

/// An enum with more variants, such as an error, is walked once by a maker, and not again in each type that has it.
const SMALL_ENUM: usize = 12;
/// Bytes are as long as a UUID, which takes no other length.
const UUID: usize = 16;
static BYTES: [u8; 256] = {
    let mut bytes = [0; 256];
    let mut at = 0;
    while at < bytes.len() {
        bytes[at] = at as u8;
        at += 1;
    }
    bytes
};

#[derive(Default)]
pub struct Maker {
    /// How many plain values the present sample has.
    given: u64,
    last_flag: bool,
    walks: BTreeMap<&'static str, Walk>,
    /// The compound values that are being made, outermost first.
    open: Vec<Open>,
    /// The variant that is about to be entered.
    chosen: Option<Choice>,
    /// Variants that have no value, since they hold an enum that has no variant.
    impossible: BTreeSet<(&'static str, usize)>,
    /// Whether an enum of the present sample has variants left.
    has_more: bool,
}

#[derive(Clone)]
struct Walk {
    variants: usize,
    /// How many have occurred with all that can be within them.
    done: usize,
}

#[derive(Clone, Copy)]
struct Choice {
    variant: usize,
    /// Whether it is the next of its enum's walk, and not just any.
    is_walked: bool,
}

struct Open {
    kind: &'static str,
    choice: Option<Choice>,
    /// Whether an enum within it has variants left.
    has_more: bool,
    /// How many numbers stand directly in it so far.
    numbers: usize,
}

impl Maker {
    pub fn all<T: DeserializeOwned>(&mut self) -> Vec<T> {
        self.walks.retain(|_, walk| walk.variants > SMALL_ENUM);
        let mut values = vec![self.one()];
        while self.has_more {
            values.push(self.one());
        }
        values
    }

    pub fn one<T: DeserializeOwned>(&mut self) -> T {
        loop {
            self.given = 0;
            self.has_more = false;
            self.open.clear();
            let walks = self.walks.clone();
            let impossible = self.impossible.len();
            match trace(self) {
                Ok((value, _)) => return value,
                Err(_) if self.impossible.len() > impossible => self.walks = walks,
                Err(error) => panic!("cannot make up a {}: {error}", type_name::<T>()),
            }
        }
    }

    fn next(&mut self) -> u64 {
        self.given += 1;
        self.given
    }

    fn is_within(&self, kind: &str) -> bool {
        self.open.iter().any(|open| open.kind == kind)
    }
}

impl Source<'static> for Maker {
    fn number<N: Deserialize<'static>>(&mut self) -> Result<N, Error> {
        // Two bytes or more in postcard, wherever the type has room.
        let mut number = if size_of::<N>() == 1 { self.next() % 128 } else { self.next() + 200 };
        // An erasure code is stored as such a pair, and refuses all but a width and a redundancy that fit.
        if let Some(code) = self.open.last_mut().filter(|open| open.kind == type_name::<[usize; 2]>()) {
            number = [6, 2][code.numbers];
            code.numbers += 1;
        }
        N::deserialize(U64Deserializer::new(number))
    }

    fn flag(&mut self) -> Result<bool, Error> {
        self.last_flag = !self.last_flag;
        Ok(self.last_flag)
    }

    fn text(&mut self) -> Result<String, Error> {
        Ok(format!("t{}", self.next()))
    }

    fn bytes(&mut self) -> Result<&'static [u8], Error> {
        let start = self.next() as usize % (BYTES.len() - UUID);
        Ok(&BYTES[start..][..UUID])
    }

    fn length(&mut self, kind: &'static str) -> Result<usize, Error> {
        let is_outermost = self.open.len() < 2;
        Ok(if self.is_within(kind) { 0 } else { 1 + usize::from(is_outermost) })
    }

    fn is_some(&mut self, kind: &'static str) -> Result<bool, Error> {
        Ok(!self.is_within(kind))
    }

    fn variant(&mut self, kind: &'static str, variants: usize) -> Result<u32, Error> {
        let possible_from = |first| (first..variants).find(|variant| !self.impossible.contains(&(kind, *variant)));
        let Some(first) = possible_from(0) else {
            let around = self.open.iter().rev().find_map(|open| Some((open.kind, open.choice?.variant)));
            self.impossible.extend(around);
            return Err(serde::de::Error::custom(format!("{kind} has no value")));
        };
        let done = self.walks.get(kind).map_or(0, |walk| walk.done);
        let next = possible_from(done).filter(|_| !self.is_within(kind));
        self.walks.entry(kind).or_insert(Walk { variants, done });
        let variant = next.unwrap_or(first);
        self.chosen = Some(Choice { variant, is_walked: next.is_some() });
        Ok(variant as u32)
    }

    fn enter(&mut self, kind: &'static str) {
        assert!(self.open.len() < 100, "the first variant of an enum around {kind} contains that enum");
        self.open.push(Open { kind, choice: self.chosen.take(), has_more: false, numbers: 0 });
    }

    fn leave(&mut self) {
        let Open { kind, choice, mut has_more, .. } = self.open.pop().expect("it has been entered");
        if let Some(Choice { variant, is_walked: true }) = choice
            && !has_more
        {
            let walk = self.walks.get_mut(kind).expect("its walk has begun");
            walk.done = variant + 1;
            has_more = walk.done < walk.variants;
        }
        match self.open.last_mut() {
            Some(outer) => outer.has_more |= has_more,
            None => self.has_more = has_more,
        }
    }
}
