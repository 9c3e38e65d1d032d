//! What is asked of a state, and done to it, while no Raft group runs on it.

use std::collections::BTreeMap;

use shardvol_format::catalog::{Command, Detach, Node, Part, RemoveSession, SessionState, SetSessionState};
use shardvol_format::{CutId, Generation, Gfid, Timestamp, VolumeId};

use super::tables::{GENERATION, OPEN, TREE};
use super::tree::{parse, value_at};
use super::{Outcome, State};
use crate::rescue::{Described, Writing};

impl State {
    pub(crate) async fn first_unused_generation(&mut self) -> Outcome<Generation> {
        self.horizon().await
    }

    /// All rows of a GFID, if the cut sees its inode.
    pub(crate) async fn described(&mut self, volume: VolumeId, cut: CutId, gfid: Gfid) -> Outcome<Option<Described>> {
        let Some(inode) = self.row_at(&(volume, gfid, Part::Inode), cut).await? else { return Ok(None) };
        let mut found = Described { inode, entries: Vec::new(), xattrs: Vec::new(), shards: BTreeMap::new() };
        for ((_, _, part), lineage) in self.store.scan(TREE.under(&(volume, gfid)), usize::MAX).await? {
            match (part, value_at(&lineage, cut)) {
                (Part::Entry(name), Some(value)) => found.entries.push((name, parse(value)?)),
                (Part::Xattr(name), Some(value)) => found.xattrs.push((name, parse(value)?)),
                (Part::Shard(index), Some(value)) => drop(found.shards.insert(index, parse(value)?)),
                _ => {}
            }
        }
        Ok(Some(found))
    }

    pub(crate) async fn writing(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Writing>> {
        let Some(writer) = self.writer(volume, gfid).await? else { return Ok(None) };
        let open = self.store.scan(OPEN.under(&(volume, gfid)), usize::MAX).await?;
        let shards = open.into_iter().map(|((_, shard), open)| (shard.index, open)).collect();
        Ok(Some(Writing { durable_size: writer.durable_size, shards }))
    }

    /// Parts from all that may remember a later history: other nodes, clients, tokens and the other ends of sessions,
    /// which alone know the numbers of cuts. Generations and stamps go on from `floor`.
    pub(crate) async fn start_anew(&mut self, node: Node, floor: u64) -> Outcome {
        let site = self.site.clone();
        let mut commands: Vec<Command> = site.clients.keys().map(|&client| Detach { client }.into()).collect();
        for session in site.volumes.values().flat_map(|state| state.sessions.values()) {
            if session.is_sending {
                commands.push(SetSessionState { session: session.id, state: SessionState::Stopped }.into());
            }
            commands.push(RemoveSession { session: session.id }.into());
        }
        self.store.put(GENERATION, &(), &Generation(floor));
        for command in commands {
            self.apply(None, command, Timestamp::now()).await??;
        }
        for volume in site.hosts().map(|state| &state.volume) {
            self.volume_mut(volume.id)?.stamps.extend(volume.all_bricks().map(|brick| (brick.id, floor)));
        }
        let site = self.site_mut();
        (site.nodes, site.trust) = (BTreeMap::from([(node.id, node)]), Default::default());
        Ok(())
    }
}
