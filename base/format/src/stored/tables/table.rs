//! Typed names for a table and for a range of its keys.

use std::marker::PhantomData;

use super::Key;

pub struct Table<K, V>(u8, PhantomData<fn() -> (K, V)>);

/// The keys from `start` up to, and not including, `end`.
pub struct Span<K, V> {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    table: Table<K, V>,
}

impl<K: Key, V> Table<K, V> {
    pub const fn new(number: u8) -> Self {
        Self(number, PhantomData)
    }

    pub const fn number(&self) -> u8 {
        self.0
    }

    /// The stored form of a key, or of its leading fields.
    pub fn encode(&self, key: &impl Key) -> Vec<u8> {
        let mut bytes = vec![self.0];
        key.put(&mut bytes);
        bytes
    }

    /// The keys that start with these fields.
    pub fn under(self, prefix: &impl Key) -> Span<K, V> {
        let start = self.encode(prefix);
        let mut end = start.clone();
        while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        Span { start, end, table: self }
    }
}

impl<K: Key, V> Span<K, V> {
    pub fn from(self, prefix: &impl Key) -> Self {
        Self { start: self.table.encode(prefix), ..self }
    }

    pub fn before(self, prefix: &impl Key) -> Self {
        Self { end: self.table.encode(prefix), ..self }
    }

    /// The rest of the span after `key`, or all of it.
    pub fn after(mut self, key: Option<&K>) -> Self {
        if let Some(key) = key {
            self.start = self.table.encode(key);
            self.start.push(0);
        }
        self
    }
}
