//! What a rescue does to a state while no Raft group runs on it.

use std::collections::BTreeMap;

use shardvol_format::catalog::{Command, Detach, Node, RemoveSession, SessionState, SetSessionState};
use shardvol_format::{Generation, Timestamp};

use super::State;
use crate::{Outcome, generations};

impl<P> State<P> {
    /// Parts from all that may remember a later history: other nodes, clients, tokens and the other ends of sessions,
    /// which alone know the numbers of cuts. Generations and stamps go on from `floor`.
    pub async fn start_anew(&mut self, node: Node, floor: u64, now: Timestamp) -> Outcome {
        let site = self.cx.site.clone();
        let mut commands: Vec<Command> = site.clients.keys().map(|&client| Detach { client }.into()).collect();
        for session in site.volumes.values().flat_map(|state| state.sessions.values()) {
            if session.is_sending {
                commands.push(SetSessionState { session: session.id, state: SessionState::Stopped }.into());
            }
            commands.push(RemoveSession { session: session.id }.into());
        }
        generations::go_on_from(&mut self.cx.store, Generation(floor));
        for command in commands {
            self.apply(None, command, now).await??;
        }
        for volume in site.hosts().map(|state| &state.volume) {
            self.cx.volume_mut(volume.id)?.stamps.extend(volume.all_bricks().map(|brick| (brick.id, floor)));
        }
        let site = self.cx.site_mut();
        (site.nodes, site.trust) = (BTreeMap::from([(node.id, node)]), Default::default());
        Ok(())
    }
}
