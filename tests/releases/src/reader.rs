//! Gives a trace the plain values in postcard's bytes.

use postcard::de_flavors::Slice;
use serde::Deserialize;
use serde::de::value::Error;

use crate::trace::{Source, trace};

struct Reader<'de>(postcard::Deserializer<'de, Slice<'de>>);

/// What `bytes` say, if they are read as a `T`.
pub fn render<'de, T: Deserialize<'de>>(bytes: &'de [u8]) -> Result<String, Error> {
    trace::<T>(&mut Reader(postcard::Deserializer::from_bytes(bytes))).map(|(_, text)| text)
}

impl<'de> Reader<'de> {
    fn read<T: Deserialize<'de>>(&mut self) -> Result<T, Error> {
        T::deserialize(&mut self.0).map_err(serde::de::Error::custom)
    }
}

impl<'de> Source<'de> for Reader<'de> {
    fn number<N: Deserialize<'de>>(&mut self) -> Result<N, Error> {
        self.read()
    }

    fn flag(&mut self) -> Result<bool, Error> {
        self.read()
    }

    fn text(&mut self) -> Result<String, Error> {
        self.read()
    }

    fn bytes(&mut self) -> Result<&'de [u8], Error> {
        self.read()
    }

    fn length(&mut self, _: &str) -> Result<usize, Error> {
        self.read()
    }

    fn is_some(&mut self, _: &str) -> Result<bool, Error> {
        self.read()
    }

    fn variant(&mut self, _: &str, _: usize) -> Result<u32, Error> {
        self.read()
    }
}
