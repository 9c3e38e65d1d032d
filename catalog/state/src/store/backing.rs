//! What a store keeps its records in: an SQLite file, or a simulation's memory. It checks nothing.

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use shardvol_format::stored::checks::Record;

use crate::Outcome;

/// Records in the order of their keys.
pub type Pages<'a> = BoxStream<'a, Outcome<Vec<Record>>>;

pub trait Backing: Send {
    /// Whether its records have room for checksums. It has once a record with one has been written.
    fn has_checksums(&self) -> bool;

    /// The last record before `start`, if there is one, and then at most `limit` more. Of those, at most two lie at or
    /// beyond `end`.
    fn read<'a>(&'a mut self, start: &'a [u8], end: &'a [u8], limit: usize) -> BoxFuture<'a, Outcome<Vec<Record>>>;

    /// Durably makes all these changes, or none.
    fn write<'a>(&'a mut self, puts: &'a [Record], deletes: &'a [Vec<u8>]) -> BoxFuture<'a, Outcome>;

    /// Durably takes these records in place of all its own. It keeps its own if a page is an error.
    fn replace<'a>(&'a mut self, pages: Pages<'a>) -> BoxFuture<'a, Outcome>;

    /// Its records as they are now, for reading while it goes on being written.
    fn view(&mut self) -> BoxFuture<'_, Outcome<Box<dyn Backing>>>;

    /// Lets go of its file, so that that can be moved.
    fn close(self: Box<Self>) -> BoxFuture<'static, Outcome>;
}
