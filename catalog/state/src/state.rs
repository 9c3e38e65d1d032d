//! Applies the log's entries, each request once, and writes what they have changed.
//!
//! The outcome of a command depends on the state and the log entry alone, so all nodes agree. A
//! refused command leaves no trace.

mod digest;
mod offline;
mod reads;
pub(crate) mod replies;

use std::sync::Arc;

use bytes::Bytes;
use shardvol_format::catalog::{CatalogError, Command};
use shardvol_format::stored::checks::Mark;
use shardvol_format::stored::log::Batch;
use shardvol_format::stored::state::Site;
use shardvol_format::stored::tables::Foreign;
use shardvol_format::{Message, OpVersion, RequestId, RpcError, Timestamp, decode, encode};

use self::digest::Digester;
use self::replies::Replies;
use crate::context::{Context, Notice};
use crate::store::{Backing, Store, own};
use crate::{Outcome, handlers, op_version, storage};

own! {
    APPLIED: () => Foreign;
    SITE: () => Site;
}

/// `P` is a position in the log, in the types of whoever feeds it. The state only stores that. The default one is
/// closed.
#[derive(Default)]
pub struct State<P> {
    cx: Context,
    /// How far the log has been applied.
    pub applied: P,
    /// The site and that position, as the backing has them.
    stored: (Arc<Site>, P),
    replies: Replies,
    digester: Digester,
    /// Those of the entries that have been applied since `take_marks`.
    marks: Vec<Mark>,
    /// An entry has been applied in part, so nothing more may be written.
    spoiled: bool,
}

impl<P: Message + Clone + Default + PartialEq> State<P> {
    pub async fn load(store: Store) -> Outcome<Self> {
        let mut state = Self { cx: Context::over(store), ..Self::default() };
        state.reload().await.map(|()| state)
    }

    /// How far the log has been applied to the records in a store.
    pub async fn applied_in(store: &mut Store) -> Outcome<P> {
        Ok(store.get(APPLIED.holding(), &()).await?.unwrap_or_default())
    }

    async fn reload(&mut self) -> Outcome {
        let op_version = op_version::load_op_version(&mut self.cx.store).await?;
        self.cx.site = Arc::new(Site { op_version, ..self.cx.store.get(SITE, &()).await?.unwrap_or_default() });
        self.applied = Self::applied_in(&mut self.cx.store).await?;
        self.stored = (self.cx.site.clone(), self.applied.clone());
        self.replies = Replies::load(&mut self.cx.store).await?;
        self.marks = Vec::from_iter(self.cx.store.last_mark());
        Ok(())
    }

    /// Becomes the state in a snapshot.
    pub async fn restore(&mut self, snapshot: Box<dyn Backing>) -> Outcome {
        self.cx.store.replace_from(snapshot).await?;
        self.reload().await
    }

    /// Makes all that has been applied durable.
    pub async fn flush(&mut self) -> Outcome {
        if self.spoiled {
            return Err(storage("an earlier failure has stopped it"));
        }
        if self.stored.1 == self.applied {
            return Ok(());
        }
        if !Arc::ptr_eq(&self.stored.0, &self.cx.site) {
            self.cx.store.put(SITE, &(), &self.cx.site);
        }
        self.cx.store.put(APPLIED.holding(), &(), &self.applied);
        self.cx.store.flush().await?;
        self.stored = (self.cx.site.clone(), self.applied.clone());
        Ok(())
    }
}

impl<P> State<P> {
    pub fn site(&self) -> &Arc<Site> {
        &self.cx.site
    }

    /// What the commands have told the node since the last call, in order.
    pub fn take_notices(&mut self) -> impl Iterator<Item = Notice> {
        self.cx.take_notices()
    }

    /// The damage that a read or a command has met since the last call. There is none before the first `heed`.
    pub fn take_damage(&mut self) -> Option<CatalogError> {
        self.cx.store.take_damage()
    }

    /// Says that a node runs on it, and why that node holds its copy to be unsound, if it does. While a fault stands,
    /// and from the moment that it meets damage itself, it gives no answer and takes no write.
    pub fn heed(&mut self, fault: Option<String>) {
        self.cx.store.heed(fault);
    }

    /// While it is withheld, its rows are read as on a node that does not lead.
    pub fn withhold(&mut self, is_withheld: bool) {
        self.cx.store.is_withheld = is_withheld;
    }

    pub fn take_marks(&mut self) -> Vec<Mark> {
        std::mem::take(&mut self.marks)
    }

    pub fn spoil(&mut self, error: &CatalogError) {
        self.spoiled = true;
        self.cx.store.report(error);
    }

    /// Its records as of the last flush, and how far the log had been applied to them.
    pub async fn view(&mut self) -> Outcome<(Box<dyn Backing>, &P)> {
        self.cx.store.check_readable()?;
        Ok((self.cx.store.view().await?, &self.stored.1))
    }

    /// Lets go of the file. What has not been flushed is lost.
    pub async fn close(&mut self) -> Outcome {
        self.spoiled = true;
        self.cx.store.close().await
    }

    pub fn count_replies(&self) -> u64 {
        self.replies.count()
    }

    pub fn backlog(&self) -> usize {
        self.cx.store.backlog()
    }

    /// Whether `AddChecksums` has more to do.
    pub fn lacks_checksums(&self) -> bool {
        self.cx.store.has_unchained_records()
    }

    /// Whether all of it has checksums.
    pub fn is_checked(&self) -> bool {
        self.cx.store.is_checked()
    }

    /// Applies the entry that was logged at `index` in `term`. After an error, the caller must `spoil` it.
    pub async fn apply_batch(&mut self, term: u64, index: u64, batch: Batch) -> Outcome<Vec<Outcome<Bytes>>> {
        self.cx.index = index;
        let mut replies = Vec::new();
        for proposal in batch.proposals {
            self.cx.author = proposal.author;
            replies.push(if proposal.term == term {
                self.apply(proposal.request, proposal.command, batch.time).await?
            } else {
                Err(CatalogError::NotLeader { leader: None })
            });
        }
        if let (Some(sum), Some(last)) = (self.cx.store.sum().await?, self.cx.store.last_mark()) {
            let mark = self.digester.next(last, index, &replies, sum, &self.cx.site);
            self.cx.store.set_last_mark(mark);
            self.marks.push(mark);
        }
        Ok(replies)
    }

    /// Applies a command, unless `request` has been applied before. The outer error is a failure
    /// of this node's storage, and the inner one a refusal that all nodes agree on.
    pub(crate) async fn apply(
        &mut self,
        request: Option<RequestId>,
        command: Command,
        now: Timestamp,
    ) -> Outcome<Outcome<Bytes>> {
        // Keys are handed out on the success of a change of trust, so no other success may pass for it.
        let subject = if let Command::ChangeTrust(change) = &command { encode(change) } else { Vec::new() };
        let replies_before = request.and_then(RequestId::replies_before);
        let request = request.map(|request| request.about(&subject));
        if let Some(request) = request
            && let Some(reply) = self.replies.get(&mut self.cx.store, request).await?
        {
            return decode(&reply).map_err(storage);
        }
        let counts_time = self.cx.site.op_version >= OpVersion::SECOND;
        if counts_time && replies_before.is_some_and(|count| self.replies.has_dropped_since(count)) {
            let seconds = replies::kept_for(&self.cx.site).as_secs();
            return Ok(Err(RpcError::TimedOut { address: "the catalog".to_owned(), seconds }.into()));
        }
        self.cx.now = now;
        self.cx.store.mark();
        let site = self.cx.site.clone();
        let outcome = handlers::handle(&mut self.cx, command).await;
        if self.cx.site.op_version != site.op_version {
            // The next flush must write the site's record, so that it gets a checksum.
            self.stored.0 = Arc::default();
        }
        // Damage that a command has met is no refusal, whatever the command has made of it.
        self.cx.store.check_sound()?;
        if let Err(error) = &outcome {
            self.cx.store.roll_back();
            self.cx.site = site;
            match error {
                CatalogError::Storage { .. } => return Err(error.clone()),
                _ if error.is_transient() => return Ok(outcome),
                _ => {}
            }
        }
        if let Some(request) = request {
            if counts_time {
                self.replies.count_second(&mut self.cx.store, now, || replies::kept_for(&self.cx.site));
            }
            self.replies.add(&mut self.cx.store, request, encode(&outcome).into());
        }
        Ok(outcome)
    }

    #[cfg(test)]
    pub(crate) fn context(&mut self) -> &mut Context {
        &mut self.cx
    }
}
