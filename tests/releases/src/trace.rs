//! Builds a value of any type from a source of plain values, and writes down what the type asked for.
//!
//! The text has the names of fields and variants, and the width of each number. It has no name of a Rust type, so a
//! type may be renamed or moved. A variant reads `Name#2/5`: the third of five.

use std::any::type_name;

use data_encoding::HEXLOWER;
use serde::de::value::{Error, U32Deserializer};
use serde::de::{self, DeserializeSeed, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// The first variant of the one enum that may grow at its end: the catalog's commands.
const FIRST_COMMAND: &str = "AddNode";

/// Where the plain values come from. `kind` is the Rust type that asks.
pub trait Source<'de> {
    fn number<N: Deserialize<'de>>(&mut self) -> Result<N, Error>;
    fn flag(&mut self) -> Result<bool, Error>;
    fn text(&mut self) -> Result<String, Error>;
    fn bytes(&mut self) -> Result<&'de [u8], Error>;
    fn length(&mut self, kind: &'static str) -> Result<usize, Error>;
    fn is_some(&mut self, kind: &'static str) -> Result<bool, Error>;
    fn variant(&mut self, kind: &'static str, count: usize) -> Result<u32, Error>;
    /// A compound value begins, after its length or variant has been given.
    fn enter(&mut self, _kind: &'static str) {}
    fn leave(&mut self) {}
}

pub struct Trace<'a, S> {
    source: &'a mut S,
    text: String,
}

/// The value, and its text.
pub fn trace<'de, T: Deserialize<'de>>(source: &mut impl Source<'de>) -> Result<(T, String), Error> {
    let mut trace = Trace { source, text: String::new() };
    Ok((T::deserialize(&mut trace)?, trace.text))
}

impl<'de, S: Source<'de>> Trace<'_, S> {
    fn within<T>(
        &mut self,
        [open, close]: [&str; 2],
        build: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.text += open;
        self.source.enter(type_name::<T>());
        let value = build(self)?;
        self.source.leave();
        self.text += close;
        Ok(value)
    }
}

macro_rules! numbers {
    ($($deserialize:ident $visit:ident $number:ident,)*) => {$(
        fn $deserialize<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            let number: $number = self.source.number()?;
            self.text += &format!("{number}{}", stringify!($number));
            visitor.$visit(number)
        }
    )*};
}

impl<'de, S: Source<'de>> Deserializer<'de> for &mut Trace<'_, S> {
    type Error = Error;

    numbers! {
        deserialize_u8 visit_u8 u8, deserialize_u16 visit_u16 u16, deserialize_u32 visit_u32 u32,
        deserialize_u64 visit_u64 u64, deserialize_u128 visit_u128 u128,
        deserialize_i8 visit_i8 i8, deserialize_i16 visit_i16 i16, deserialize_i32 visit_i32 i32,
        deserialize_i64 visit_i64 i64, deserialize_i128 visit_i128 i128,
        deserialize_f32 visit_f32 f32, deserialize_f64 visit_f64 f64,
    }

    serde::forward_to_deserialize_any! { char identifier ignored_any }

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(de::Error::custom(format!("{} has no sample form", type_name::<V::Value>())))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let flag = self.source.flag()?;
        self.text += &flag.to_string();
        visitor.visit_bool(flag)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let text = self.source.text()?;
        self.text += &format!("{text:?}");
        visitor.visit_string(text)
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let bytes = self.source.bytes()?;
        self.text += &format!("<{}>", HEXLOWER.encode(bytes));
        visitor.visit_borrowed_bytes(bytes)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.source.is_some(type_name::<V::Value>())? {
            return self.within(["Some(", ")"], |trace| visitor.visit_some(trace));
        }
        self.text += "None";
        visitor.visit_none()
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.text += "()";
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let length = self.source.length(type_name::<V::Value>())?;
        self.within(["[", "]"], |trace| visitor.visit_seq(Items::new(trace, length, &[])))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.within(["(", ")"], |trace| visitor.visit_seq(Items::new(trace, length, &[])))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(self, _: &str, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let length = self.source.length(type_name::<V::Value>())?;
        self.within(["[", "]"], |trace| visitor.visit_map(Items::new(trace, length, &[])))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.within(["{", "}"], |trace| visitor.visit_seq(Items::new(trace, fields.len(), fields)))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let index = self.source.variant(type_name::<V::Value>(), variants.len())?;
        let unknown = || de::Error::custom(format!("{} has no variant {index}", type_name::<V::Value>()));
        self.text += &format!("{}#{index}", variants.get(index as usize).ok_or_else(unknown)?);
        let may_grow = variants.first() == Some(&FIRST_COMMAND);
        if !may_grow {
            self.text += &format!("/{}", variants.len());
        }
        self.within(["", ""], |trace| visitor.visit_enum(Variant { trace, index }))
    }
}

/// The elements of a collection, or the fields of a struct.
struct Items<'a, 'b, S> {
    trace: &'a mut Trace<'b, S>,
    names: &'static [&'static str],
    length: usize,
    given: usize,
}

impl<'a, 'b, S> Items<'a, 'b, S> {
    fn new(trace: &'a mut Trace<'b, S>, length: usize, names: &'static [&'static str]) -> Self {
        Self { trace, names, length, given: 0 }
    }
}

impl<'de, S: Source<'de>> SeqAccess<'de> for Items<'_, '_, S> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        if self.given == self.length {
            return Ok(None);
        }
        if self.given > 0 {
            self.trace.text += ", ";
        }
        if let Some(name) = self.names.get(self.given) {
            self.trace.text += &format!("{name}: ");
        }
        self.given += 1;
        seed.deserialize(&mut *self.trace).map(Some)
    }
}

impl<'de, S: Source<'de>> MapAccess<'de> for Items<'_, '_, S> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Error> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        self.trace.text += " => ";
        seed.deserialize(&mut *self.trace)
    }
}

struct Variant<'a, 'b, S> {
    trace: &'a mut Trace<'b, S>,
    index: u32,
}

impl<'de, S: Source<'de>> EnumAccess<'de> for Variant<'_, '_, S> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<V: DeserializeSeed<'de>>(self, seed: V) -> Result<(V::Value, Self), Error> {
        Ok((seed.deserialize(U32Deserializer::new(self.index))?, self))
    }
}

impl<'de, S: Source<'de>> VariantAccess<'de> for Variant<'_, '_, S> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Error> {
        self.trace.text += "(";
        let value = seed.deserialize(&mut *self.trace)?;
        self.trace.text += ")";
        Ok(value)
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.trace.deserialize_tuple(length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: &'static [&'static str], visitor: V) -> Result<V::Value, Error> {
        self.trace.deserialize_struct("", fields, visitor)
    }
}
