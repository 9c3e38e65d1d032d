//! Reads all of a store's records and checks them, for a scrub or for a copy.

use futures::{StreamExt, TryStreamExt, stream};
use shardvol_format::decode;
use shardvol_format::stored::checks::{Header, Record};

use super::backing::{Backing, Pages};
use super::chain::{self, END};
use super::{HEADER, is_summed};
use crate::{Outcome, storage};

/// With values of up to 64 KiB, a page fits in memory.
const PAGE: usize = 256;

/// The header, if the records have checksums.
pub(super) async fn header_of(backing: &mut dyn Backing) -> Outcome<Option<Header>> {
    // The header, and the key that its checksum covers.
    let asked = (HEADER, END, 2);
    let records = backing.read(asked.0, asked.1, asked.2).await?;
    if !backing.has_checksums() {
        let has_header = records.first().is_some_and(|record| record.key == HEADER);
        return if has_header { Err(storage("the state has lost its checksums")) } else { Ok(None) };
    }
    let header = chain::check(records, asked, END)?.records.into_iter().find(|record| record.key == HEADER);
    decode(&header.ok_or_else(|| storage("the state has lost its header"))?.value).map(Some).map_err(storage)
}

struct Walk {
    backing: Box<dyn Backing>,
    header: Option<Header>,
    next: Vec<u8>,
    sum: u128,
}

impl Walk {
    async fn next_page(&mut self) -> Outcome<Option<Vec<Record>>> {
        let frontier = self.header.as_ref().map_or(&[][..], |header| &header.frontier);
        if self.next == END {
            let adds_up = self.header.as_ref().is_none_or(|header| header.sum == self.sum);
            return if adds_up { Ok(None) } else { Err(storage("a record of the state is out of date")) };
        }
        let records = self.backing.read(&self.next, END, PAGE).await?;
        let mut stretch = chain::check(records, (&self.next, END, PAGE), frontier)?;
        stretch.records.retain(|record| record.key >= self.next);
        for record in stretch.records.iter().filter(|record| is_summed(&record.key, frontier)) {
            self.sum = self.sum.wrapping_add(chain::share(&record.key, &record.value));
        }
        self.next = stretch.end;
        Ok(Some(stretch.records))
    }
}

/// All records. Each page is sound by itself, and the stream ends with an error unless they are so as a whole.
pub fn pages(mut backing: Box<dyn Backing>) -> Pages<'static> {
    let begin = async move {
        let header = header_of(&mut *backing).await?;
        let walk = Walk { backing, header, next: HEADER.to_vec(), sum: 0 };
        let step = async |mut walk: Walk| match walk.next_page().await? {
            Some(page) => Ok(Some((page, walk))),
            None => walk.backing.close().await.map(|()| None),
        };
        Outcome::Ok(stream::try_unfold(walk, step))
    };
    stream::once(begin).try_flatten().boxed()
}

/// Returns how many records there are.
pub async fn verify(backing: Box<dyn Backing>) -> Outcome<u64> {
    pages(backing).try_fold(0, async |count, page| Ok(count + page.len() as u64)).await
}
