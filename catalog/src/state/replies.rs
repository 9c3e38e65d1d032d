//! The replies to recent requests, so that one that is sent again acts once.

use std::collections::{HashMap, VecDeque};

use bytes::Bytes;
use shardvol_wire::RequestId;

use super::Outcome;
use super::tables::REPLIES;
use crate::store::Store;

/// Minutes of a busy site's changes, in about 20 MiB.
const KEPT: usize = 100_000;

#[derive(Default)]
pub(super) struct Replies {
    by_request: HashMap<RequestId, Bytes>,
    in_order: VecDeque<(u64, RequestId)>,
}

impl Replies {
    pub async fn load(store: &mut Store) -> Outcome<Self> {
        let mut replies = Self::default();
        for (number, (request, reply)) in store.scan(REPLIES.under(&()), usize::MAX).await? {
            replies.by_request.insert(request, reply);
            replies.in_order.push_back((number, request));
        }
        Ok(replies)
    }

    pub fn get(&self, request: RequestId) -> Option<&Bytes> {
        self.by_request.get(&request)
    }

    pub fn add(&mut self, store: &mut Store, request: RequestId, reply: Bytes) {
        let number = self.in_order.back().map_or(0, |(last, _)| last + 1);
        store.put(REPLIES, &number, &(request, reply.clone()));
        self.by_request.insert(request, reply);
        self.in_order.push_back((number, request));
        if self.in_order.len() > KEPT
            && let Some((number, request)) = self.in_order.pop_front()
        {
            store.delete(REPLIES, &number);
            self.by_request.remove(&request);
        }
    }
}
