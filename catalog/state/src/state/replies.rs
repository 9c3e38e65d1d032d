//! The replies to recent requests, so that one that is sent again acts once.
//!
//! Replies are numbered. The last `KEPT` stay, and from op-version 2 on also all that a client may still ask for. A
//! request that is later still says by its id that its reply may have gone, and is refused.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use shardvol_format::stored::state::Site;
use shardvol_format::{RequestId, Timestamp};

use crate::store::{Store, own};
use crate::{Outcome, storage};

own! {
    REPLIES: u64 => (RequestId, Bytes);
    SECONDS: u64 => Timestamp;
}

/// Op-version 1 keeps exactly so many.
pub(crate) const KEPT: usize = 100_000;
/// On top of the time for which clients retry: for the last try's own deadline, and for the age of a client's count.
const SPARE_TIME: Duration = Duration::from_secs(60);
/// After a burst, each new reply takes this many old ones along. No entry then has much to do.
const DROPPED_AT_ONCE: usize = 4;
const LOADED_AT_ONCE: usize = 4096;

/// Longer than any client of the site retries.
pub(super) fn kept_for(site: &Site) -> Duration {
    let patience = site.volumes.values().map(|state| state.volume.options().ping_timeout).max();
    patience.unwrap_or_default() + SPARE_TIME
}

#[derive(Default)]
pub(super) struct Replies {
    numbers: HashMap<RequestId, u64>,
    in_order: VecDeque<(u64, RequestId)>,
    /// The rows of `SECONDS`.
    seconds: VecDeque<(u64, Timestamp)>,
}

impl Replies {
    pub async fn load(store: &mut Store) -> Outcome<Self> {
        let mut replies = Self { seconds: store.scan(SECONDS.under(&()), usize::MAX).await?.into(), ..Self::default() };
        loop {
            let last = replies.in_order.back().map(|(number, _)| *number);
            let page = store.scan(REPLIES.under(&()).after(last.as_ref()), LOADED_AT_ONCE).await?;
            if page.is_empty() {
                return Ok(replies);
            }
            for (number, (request, _)) in page {
                replies.numbers.insert(request, number);
                replies.in_order.push_back((number, request));
            }
        }
    }

    pub async fn get(&self, store: &mut Store, request: RequestId) -> Outcome<Option<Bytes>> {
        let Some(number) = self.numbers.get(&request) else { return Ok(None) };
        let (_, reply) = store.get(REPLIES, number).await?.ok_or_else(|| storage("a kept reply has gone"))?;
        Ok(Some(reply))
    }

    /// The number of the next reply.
    pub fn count(&self) -> u64 {
        self.in_order.back().map_or(0, |(last, _)| last + 1)
    }

    /// Whether a reply has been dropped that came after there were `count`.
    pub fn has_dropped_since(&self, count: u64) -> bool {
        self.in_order.front().is_some_and(|(first, _)| count < *first)
    }

    /// Notes that the next reply is the first of a second, if it is. A clock that jumps counts for one second, so no wrong
    /// clock can make replies go early.
    pub fn count_second(&mut self, store: &mut Store, now: Timestamp, kept_for: impl FnOnce() -> Duration) {
        if self.seconds.back().is_some_and(|(_, last)| last.seconds == now.seconds) {
            return;
        }
        store.put(SECONDS, &self.count(), &now);
        self.seconds.push_back((self.count(), now));
        let kept = kept_for().as_secs() as usize;
        while self.seconds.len() > kept
            && let Some((number, _)) = self.seconds.pop_front()
        {
            store.delete(SECONDS, &number);
        }
    }

    pub fn add(&mut self, store: &mut Store, request: RequestId, reply: Bytes) {
        let number = self.count();
        store.put(REPLIES, &number, &(request, reply));
        self.numbers.insert(request, number);
        self.in_order.push_back((number, request));
        let first_recent = self.seconds.front().map_or(u64::MAX, |(number, _)| *number);
        for _ in 0..self.in_order.len().saturating_sub(KEPT).min(DROPPED_AT_ONCE) {
            if let Some((number, request)) = self.in_order.pop_front_if(|(number, _)| *number < first_recent) {
                store.delete(REPLIES, &number);
                self.numbers.remove(&request);
            }
        }
    }
}
