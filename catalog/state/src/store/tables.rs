//! Keeps each table private to the part that owns it.
//!
//! `shardvol-format` lists all tables, but the store takes only an [`OwnTable`]. A part gets one from `own!`, as a
//! private constant, and a second claim to the same table does not compile.

use shardvol_format::stored::tables::{Key, Span, Table};

pub struct OwnTable<K, V>(pub(super) Table<K, V>);

/// A range of the keys of an `OwnTable`. It is narrowed as a `Span` is.
pub struct OwnSpan<K, V>(pub(super) Span<K, V>);

/// `own!` implements it for the number of each table, so two owners are conflicting implementations.
#[allow(dead_code, reason = "only its implementations matter")]
pub(crate) trait HasOneOwner {}

#[allow(dead_code, reason = "only its implementations matter")]
pub(crate) struct TableNumber<const NUMBER: u8>;

/// Makes the calling module the owner of these tables, each given as `NAME: key => value;`.
macro_rules! own {
    ($($name:ident: $key:ty => $value:ty;)*) => {$(
        const $name: $crate::store::OwnTable<$key, $value> =
            $crate::store::OwnTable::unchecked(shardvol_format::stored::tables::$name);

        impl $crate::store::HasOneOwner
            for $crate::store::TableNumber<{ shardvol_format::stored::tables::$name.number() }>
        {
        }
    )*};
}

pub(crate) use own;

impl<K: Key, V> OwnTable<K, V> {
    /// For `own!`, and for tests.
    #[doc(hidden)]
    pub const fn unchecked(table: Table<K, V>) -> Self {
        Self(table)
    }

    /// The same table, where the format leaves the type of its values to another crate.
    pub(crate) const fn holding<W>(self) -> OwnTable<K, W> {
        OwnTable(Table::new(self.0.number()))
    }

    /// The keys that start with these fields.
    pub fn under(self, prefix: &impl Key) -> OwnSpan<K, V> {
        OwnSpan(self.0.under(prefix))
    }
}

impl<K: Key, V> OwnSpan<K, V> {
    pub fn from(self, prefix: &impl Key) -> Self {
        Self(self.0.from(prefix))
    }

    pub fn before(self, prefix: &impl Key) -> Self {
        Self(self.0.before(prefix))
    }

    pub fn after(self, key: Option<&K>) -> Self {
        Self(self.0.after(key))
    }
}
