//! Lets clients cache names and attributes, and holds a change's reply back until they have dropped
//! what it outdates. A client that does not answer is waited for until its watch has run out.

use shardvol_format::catalog::{Found, GetStat, Kind, Lookup, Order, Stat};
use shardvol_format::{ClientId, Gfid, VolumeId};
use tokio::time::Instant;

use super::Leader;
use crate::state::{Outcome, State};
use crate::watches;

/// An order to forget that may not have been carried out.
pub(super) struct Told {
    volume: VolumeId,
    client: ClientId,
    number: u64,
    until: Instant,
}

/// While it exists, the volume's answers are not cached.
pub(super) struct Uncached<'a>(&'a Leader, VolumeId);

impl Drop for Uncached<'_> {
    fn drop(&mut self) {
        self.0.0.watches.lock().closed.remove(&self.1);
    }
}

impl Leader {
    /// Another client's writes change a file with no command, so it cannot be watched.
    async fn watched(&self, state: &mut State, volume: VolumeId, client: ClientId, gfid: Gfid) -> Outcome<Stat> {
        let inode = state.inode(volume, gfid).await?;
        let writer = if inode.kind == Kind::File { state.writer(volume, gfid).await? } else { None };
        let is_watched = self.is_listening(client)
            && writer.as_ref().is_none_or(|writer| writer.client == client && !writer.abandoned)
            && self.0.watches.lock().add(volume, gfid, client);
        Ok(Stat { gfid, inode, writer: writer.map(|writer| writer.lease), is_watched })
    }

    pub(crate) async fn stat(&self, GetStat { volume, client, gfid }: GetStat) -> Outcome<Stat> {
        self.watched(&mut *self.state().await, volume, client, gfid).await
    }

    pub(crate) async fn lookup(&self, Lookup { volume, client, at, ahead }: Lookup) -> Outcome<Found> {
        /// Some milliseconds of the state's lock, when none of their inodes is in memory.
        const AHEAD: usize = 64;
        let (mut state, mut entries) = (self.state().await, Vec::new());
        let mut names = Vec::from_iter(state.child(volume, &at).await?.map(|child| (at.name.clone(), child)));
        if ahead && !names.is_empty() {
            names.extend(state.list_directory(volume, at.parent, at.name, AHEAD).await?);
        }
        for (name, child) in names {
            entries.push((name, self.watched(&mut state, volume, client, child.gfid).await?));
        }
        Ok(Found { directory: self.watched(&mut state, volume, client, at.parent).await?, entries })
    }

    pub(super) fn tell_watchers(&self) {
        let (due, now) = (self.0.watches.lock().take_due(), Instant::now());
        let mut told = self.0.told.lock();
        told.retain(|told| told.until > now && !self.has_obeyed(told.client, told.number));
        for ((volume, client), (gfids, until)) in due.into_iter().filter(|(_, (_, until))| *until > now) {
            told.push(Told {
                volume,
                client,
                number: self.order(client, Order::Forget(gfids)).unwrap_or(u64::MAX),
                until,
            });
        }
    }

    /// Waits until no client has anything cached that a change so far has outdated.
    pub(crate) async fn await_forgotten(&self, volume: VolumeId, deadline: Instant) -> Outcome {
        self.tell_watchers();
        let waits = |told: &Told| (told.volume == volume).then_some((told.client, told.number, told.until));
        let waits: Vec<_> = self.0.told.lock().iter().filter_map(waits).collect();
        let outwait =
            |waited: Outcome, until| waited.or_else(|late| if until <= deadline { Ok(()) } else { Err(late) });
        let until = self.0.began + watches::LIFE;
        outwait(
            self.until(deadline.min(until), || Instant::now() >= until || self.knows_readers(volume)).await,
            until,
        )?;
        for (client, number, until) in waits {
            outwait(self.until(deadline.min(until), || self.has_obeyed(client, number)).await, until)?;
        }
        Ok(())
    }

    /// Empties all caches of a volume. The caller holds the volume's gate.
    pub(super) async fn uncache(&self, volume: VolumeId, deadline: Instant) -> Outcome<Uncached<'_>> {
        {
            let mut watches = self.0.watches.lock();
            watches.closed.insert(volume);
            watches.end(volume, Gfid::default()..=Gfid::LAST, None);
        }
        let uncached = Uncached(self, volume);
        self.await_forgotten(volume, deadline).await.map(|()| uncached)
    }
}
