//! What the log builds, and how each command changes it.
//!
//! The outcome of a command depends on the state and the log entry alone, so all nodes agree. A
//! refused command leaves no trace.

mod acl;
mod aliases;
mod arrivals;
mod attributes;
mod bricks;
mod census;
mod clones;
mod cooling;
mod cuts;
mod digest;
mod encryption;
mod layout;
mod locks;
mod moves;
mod names;
mod nodes;
mod offline;
mod op_version;
mod pools;
mod quotas;
mod reads;
mod replicas;
mod replies;
mod retention;
mod roles;
mod sessions;
mod snapshots;
mod staging;
pub(crate) mod tables;
#[cfg(test)]
pub(crate) mod tests;
mod tree;
mod trust;
mod usage;
mod volumes;
mod work;
mod writers;

use std::sync::Arc;

use bytes::Bytes;
use shardvol_format::catalog::{CatalogError, Command, FsError, Operation, Session};
use shardvol_format::stored::checks::Mark;
pub use shardvol_format::stored::state::{Site, VolumeState};
use shardvol_format::{
    ClientId, Generation, OpVersion, RequestId, RpcError, SessionId, Timestamp, VolumeId, decode, encode,
};

pub use self::cooling::Warmth;
use self::digest::Digester;
pub use self::moves::{Errand, Stray};
pub(crate) use self::op_version::check_supported;
pub use self::replicas::Lagging;
use self::replies::Replies;
pub use self::tables::OpenShardState;
use self::tables::{APPLIED, GENERATION, OP_VERSION, SITE};
pub(crate) use self::tree::PAGE;
pub use self::tree::{Cursor, Difference, NOW};
pub use self::work::Work;
pub use self::writers::Abandoned;
use crate::alarm::Alarm;
use crate::database::storage;
use crate::log::Batch;
use crate::raft::Applied;
use crate::state::names::refuse_if;
use crate::store::{Backing, Store};
use crate::watches::Watches;

pub type Outcome<T = ()> = Result<T, CatalogError>;

/// The default one is closed.
#[derive(Default)]
pub(crate) struct State {
    store: Store,
    pub site: Arc<Site>,
    pub applied: Applied,
    /// The two above, as SQLite has them.
    stored: (Arc<Site>, Applied),
    replies: Replies,
    digester: Digester,
    /// Those of the entries that have been applied since `take_marks`.
    marks: Vec<Mark>,
    /// The leader's time for the entry that is being applied, and that entry's place in the log.
    now: Timestamp,
    index: u64,
    /// The client whose command is being applied.
    author: Option<ClientId>,
    /// On the leader: who caches what.
    pub watches: Arc<parking_lot::Mutex<Watches>>,
    /// How many leases this process has seen left to recovery.
    pub abandonments: u64,
    /// An entry has been applied in part, so nothing more may be written.
    spoiled: bool,
    /// Stands for a bug in one node's release.
    #[cfg(test)]
    pub quirk: Option<fn(Command) -> Command>,
}

impl State {
    pub async fn load(store: Store) -> Outcome<Self> {
        let mut state = Self { store, ..Self::default() };
        state.reload().await.map(|()| state)
    }

    async fn reload(&mut self) -> Outcome {
        let op_version = self.store.get(OP_VERSION, &()).await?.unwrap_or_default();
        check_supported(op_version)?;
        self.site = Arc::new(Site { op_version, ..self.store.get(SITE, &()).await?.unwrap_or_default() });
        self.applied = self.store.get(APPLIED, &()).await?.unwrap_or_default();
        self.stored = (self.site.clone(), self.applied.clone());
        self.replies = Replies::load(&mut self.store).await?;
        self.marks = Vec::from_iter(self.store.last_mark());
        Ok(())
    }

    /// Becomes the state in a snapshot.
    pub async fn restore(&mut self, snapshot: Box<dyn Backing>) -> Outcome {
        self.store.replace_from(snapshot).await?;
        self.reload().await
    }

    /// Makes it the state of a running node.
    pub fn enter_service(&mut self, watches: Arc<parking_lot::Mutex<Watches>>, alarm: Alarm) {
        (self.watches, self.store.alarm) = (watches, Some(alarm));
    }

    /// While it is withheld, its rows are read as on a node that does not lead.
    pub fn withhold(&mut self, is_withheld: bool) {
        self.store.is_withheld = is_withheld;
    }

    pub fn take_marks(&mut self) -> Vec<Mark> {
        std::mem::take(&mut self.marks)
    }

    pub fn spoil(&mut self, error: &CatalogError) {
        self.spoiled = true;
        self.store.report(error);
    }

    /// Its records as of the last flush, and the index of the last entry in them.
    pub async fn view(&mut self) -> Outcome<(Box<dyn Backing>, Option<u64>)> {
        self.store.check_readable()?;
        Ok((self.store.view().await?, self.stored.1.last.map(|last| last.index)))
    }

    /// Lets go of the file. What has not been flushed is lost.
    pub async fn close(&mut self) -> Outcome {
        self.spoiled = true;
        self.store.close().await
    }

    pub fn count_replies(&self) -> u64 {
        self.replies.count()
    }

    pub fn backlog(&self) -> usize {
        self.store.backlog()
    }

    /// Makes all that has been applied durable.
    pub async fn flush(&mut self) -> Outcome {
        if self.spoiled {
            return Err(storage("an earlier failure has stopped it"));
        }
        if self.stored.1 == self.applied {
            return Ok(());
        }
        if !Arc::ptr_eq(&self.stored.0, &self.site) {
            self.store.put(SITE, &(), &self.site);
        }
        self.store.put(APPLIED, &(), &self.applied);
        self.store.flush().await?;
        self.stored = (self.site.clone(), self.applied.clone());
        Ok(())
    }

    pub async fn apply_batch(&mut self, term: u64, index: u64, batch: Batch) -> Outcome<Vec<Outcome<Bytes>>> {
        self.index = index;
        let mut replies = Vec::new();
        for proposal in batch.proposals {
            self.author = proposal.author;
            replies.push(if proposal.term == term {
                self.apply(proposal.request, proposal.command, batch.time).await?
            } else {
                Err(CatalogError::NotLeader { leader: None })
            });
        }
        if let (Some(sum), Some(last)) = (self.store.sum().await?, self.store.last_mark()) {
            let mark = self.digester.next(last, index, &replies, sum, &self.site);
            self.store.set_last_mark(mark);
            self.marks.push(mark);
        }
        Ok(replies)
    }

    /// Applies a command, unless `request` has been applied before. The outer error is a failure
    /// of this node's storage, and the inner one a refusal that all nodes agree on.
    pub async fn apply(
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
            && let Some(reply) = self.replies.get(&mut self.store, request).await?
        {
            return decode(&reply).map_err(storage);
        }
        let counts_time = self.site.op_version >= OpVersion::SECOND;
        if counts_time && replies_before.is_some_and(|count| self.replies.has_dropped_since(count)) {
            let seconds = replies::kept_for(&self.site).as_secs();
            return Ok(Err(RpcError::TimedOut { address: "the catalog".to_owned(), seconds }.into()));
        }
        #[cfg(test)]
        let command = self.quirk.unwrap_or(std::convert::identity)(command);
        self.now = now;
        self.store.mark();
        let site = self.site.clone();
        let outcome = self.dispatch_within_quotas(command).await;
        // Damage that a command has met is no refusal, whatever the command has made of it.
        self.store.check_sound()?;
        if let Err(error) = &outcome {
            self.store.roll_back();
            self.site = site;
            match error {
                CatalogError::Storage { .. } => return Err(error.clone()),
                _ if error.is_transient() => return Ok(outcome),
                _ => {}
            }
        }
        if let Some(request) = request {
            if counts_time {
                self.replies.count_second(&mut self.store, now, || replies::kept_for(&self.site));
            }
            self.replies.add(&mut self.store, request, encode(&outcome).into());
        }
        Ok(outcome)
    }

    async fn dispatch_within_quotas(&mut self, command: Command) -> Outcome<Bytes> {
        let bounds = self.bounds(&command).await?;
        let reply = self.dispatch(command).await?;
        if let Some(bounds) = bounds {
            self.check_bounds(bounds).await?;
        }
        Ok(reply)
    }

    async fn dispatch(&mut self, command: Command) -> Outcome<Bytes> {
        macro_rules! dispatch {
            ($($command:ident => $method:ident,)*) => {
                match command {$(
                    Command::$command(operation) => {
                        let reply: <shardvol_format::catalog::$command as Operation>::Reply = self.$method(operation).await?;
                        Ok(encode(&reply).into())
                    }
                )*}
            };
        }
        dispatch! {
            AddNode => add_node,
            RemoveNode => remove_node,
            LabelNode => label_node,
            ChangeLayout => change_layout,
            ExpectCopies => expect_copies,
            Relocate => relocate,
            EndWalk => end_walk,
            Finalize => finalize,
            SetPolicy => set_policy,
            ChangeTrust => change_trust,
            CreateVolume => create_volume,
            StartVolume => start_volume,
            SetOptions => set_options,
            SetEncryption => set_encryption,
            SwitchQuotas => switch_quotas,
            AdvanceCensus => advance_census,
            SetLimit => set_limit,
            CountAgain => count_again,
            SetCondition => set_condition,
            CheckStamp => check_stamp,
            RaiseStamp => raise_stamp,
            Inspect => inspect,
            Scrubbed => scrubbed,
            Attach => attach,
            Detach => detach,
            Create => create,
            CreateLeased => create_leased,
            Link => link,
            Remove => remove,
            Rename => rename,
            SetAttributes => set_attributes,
            SetXattr => set_xattr,
            SetLock => set_lock,
            Destroy => destroy,
            TakeLease => take_lease,
            OpenShard => open_shard,
            Copied => copied,
            Report => report,
            CloseFile => close_file,
            Truncate => truncate,
            ReplaceShards => replace_shards,
            Abandon => abandon,
            NewGeneration => new_generation,
            Recover => recover,
            Healed => healed,
            Lacks => lacks,
            MoveReplica => move_replica,
            Collected => collected,
            BeginCut => begin_cut,
            CompleteCut => complete_cut,
            DropCut => drop_cut,
            Prune => prune,
            UseShown => use_shown,
            StopVolume => stop_volume,
            DeleteVolume => delete_volume,
            Advance => advance_work,
            DeleteSnapshot => delete_snapshot,
            RestoreSnapshot => restore_snapshot,
            CloneSnapshot => clone_snapshot,
            SetSchedule => set_schedule,
            RunSchedule => run_schedule,
            AddSession => add_session,
            RemoveSession => remove_session,
            SetSessionState => set_session_state,
            ConfigureSession => configure_session,
            ReachCheckpoint => reach_checkpoint,
            AimAtSnapshot => aim_at_snapshot,
            MoveSession => move_session,
            Unpin => unpin,
            Promote => promote,
            TakeOver => take_over,
            SetHanding => set_handing,
            Demote => demote,
            Resume => resume,
            Mirror => mirror,
            Want => want,
            BeginStage => begin_stage,
            StageRows => stage_rows,
            OpenStaged => open_staged,
            StageShard => stage_shard,
            Publish => publish,
            RaiseOpVersion => raise_op_version,
            AddChecksums => add_checksums,
        }
    }

    fn site_mut(&mut self) -> &mut Site {
        Arc::make_mut(&mut self.site)
    }

    fn volume_mut(&mut self, id: VolumeId) -> Outcome<&mut VolumeState> {
        let volume = self.site_mut().volumes.get_mut(&id);
        volume.map(Arc::make_mut).ok_or_else(|| CatalogError::NoVolume { name: id.to_string() })
    }

    fn session_mut(&mut self, id: SessionId) -> Outcome<(VolumeId, &mut Session)> {
        let volume = self.site.session(id)?.0.volume.id;
        Ok((volume, self.volume_mut(volume)?.sessions.get_mut(&id).ok_or(CatalogError::NoSession)?))
    }

    pub(crate) fn check_writable(&self, volume: VolumeId) -> Outcome {
        let (state, snapshot) = self.site.viewed(volume)?;
        refuse_if(snapshot.is_some() || state.volume.is_read_only(), FsError::ReadOnly)?;
        state.check_started()
    }

    /// The first generation that has not been given out.
    async fn horizon(&mut self) -> Outcome<Generation> {
        Ok(Generation(self.store.get(GENERATION, &()).await?.unwrap_or_default().0 + 1))
    }

    async fn next_generation(&mut self) -> Outcome<Generation> {
        let generation = self.horizon().await?;
        self.store.put(GENERATION, &(), &generation);
        Ok(generation)
    }
}
