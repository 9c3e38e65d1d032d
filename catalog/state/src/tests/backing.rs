//! Lets the tests run with no file and no runtime.

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use shardvol_format::stored::checks::Record;

use crate::store::{Backing, Pages};
use crate::{Outcome, storage};

/// Runs a test. Nothing in the state waits, unless its backing does.
pub(super) fn at_once(test: impl Future<Output = ()>) {
    Box::pin(test).now_or_never().expect("the state has waited for something");
}

/// It has no records and takes none, so all that a test writes stays among the store's changes.
pub(super) struct Blank;

impl Backing for Blank {
    fn has_checksums(&self) -> bool {
        false
    }

    fn read<'a>(&'a mut self, _: &'a [u8], _: &'a [u8], _: usize) -> BoxFuture<'a, Outcome<Vec<Record>>> {
        ready(Ok(Vec::new())).boxed()
    }

    fn write<'a>(&'a mut self, _: &'a [Record], _: &'a [Vec<u8>]) -> BoxFuture<'a, Outcome> {
        ready(Err(storage("it takes no records"))).boxed()
    }

    fn replace<'a>(&'a mut self, _: Pages<'a>) -> BoxFuture<'a, Outcome> {
        ready(Err(storage("it takes no records"))).boxed()
    }

    fn view(&mut self) -> BoxFuture<'_, Outcome<Box<dyn Backing>>> {
        ready(Ok(Box::new(Self) as Box<dyn Backing>)).boxed()
    }

    fn close(self: Box<Self>) -> BoxFuture<'static, Outcome> {
        ready(Ok(())).boxed()
    }
}
