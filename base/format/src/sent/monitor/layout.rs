//! What a site is made of. Every node knows this from its copy of the catalog, with or without a leader.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::VolumeId;
use crate::stored::catalog::{Node, Policy, Remote, SessionState, Volume};
use crate::stored::state::{Site, Work};

/// All in the order of their names.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Layout {
    pub nodes: Vec<Node>,
    pub volumes: Vec<Volume>,
    pub sessions: Vec<End>,
    /// Each with the volume on whose bricks it puts files.
    pub policies: BTreeSet<(VolumeId, Policy)>,
}

/// This site's end of a session, without its credentials.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct End {
    pub volume: String,
    pub remote: Remote,
    pub is_sending: bool,
    pub state: SessionState,
    pub interval: Duration,
}

impl Layout {
    pub fn of(site: &Site) -> Self {
        let mut layout = Self { nodes: site.nodes.values().cloned().collect(), ..Self::default() };
        for state in site.volumes.values().filter(|state| state.work != Some(Work::Purge)) {
            layout.volumes.push(state.volume.clone());
            let host = state.volume.host.unwrap_or(state.volume.id);
            layout.policies.extend(state.policies.values().map(|policy| (host, policy.clone())));
            layout.sessions.extend(state.sessions.values().map(|session| End {
                volume: state.volume.name.clone(),
                remote: session.peer.named.clone(),
                is_sending: session.is_sending,
                state: session.state,
                interval: session.settings().interval,
            }));
        }
        layout.nodes.sort_by(|a, b| a.address.cmp(&b.address));
        layout.volumes.sort_by(|a, b| a.name.cmp(&b.name));
        layout.sessions.sort_by_key(|end| (end.volume.clone(), end.remote.to_string()));
        layout
    }

    /// The volumes that have bricks of their own.
    pub fn hosts(&self) -> impl Iterator<Item = &Volume> {
        self.volumes.iter().filter(|volume| volume.host.is_none())
    }
}
