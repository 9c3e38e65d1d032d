//! A primary site's sessions: a runner for each while this node leads, and the calls about them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_catalog::{Catalog, Leader};
use shardvol_shard::internal::Replicas;
use shardvol_wire::catalog::{AddSession, CatalogError, Cut, Primary, Session, SessionState, Traffic};
use shardvol_wire::{Dialer, Network, Role, Router, SessionId, Timestamp};
use tokio::time::timeout;

use crate::SessionError;
use crate::admin::{CreateSession, FindSession, ListSessions, SessionStatus, Ticket, WaitForSession, Waited};
use crate::error::Outcome;
use crate::link::PairSites;
use crate::runner::Runner;

/// How long one call waits for a ticket.
const HOLD: Duration = Duration::from_secs(2);

/// Clones share the runners.
#[derive(Clone)]
pub struct Sessions {
    catalog: Catalog,
    runners: Arc<Mutex<BTreeMap<SessionId, Arc<Runner>>>>,
}

impl Sessions {
    pub fn new(catalog: Catalog) -> Self {
        Self { catalog, runners: Arc::default() }
    }

    /// Runs every session until it is cancelled.
    pub async fn run(&self, leader: Leader) {
        let mut site = leader.watch_site();
        loop {
            let now = site.borrow_and_update().clone();
            for id in now.volumes.values().flat_map(|state| state.sessions.keys()) {
                let _gone_already = self.runner(&leader, *id);
            }
            if site.changed().await.is_err() {
                return;
            }
        }
    }

    /// The session's runner in this reign, which is started if need be.
    fn runner(&self, leader: &Leader, id: SessionId) -> Result<Arc<Runner>, CatalogError> {
        let site = leader.site();
        let (volume, mut runners) = (&site.session(id)?.0.volume, self.runners.lock());
        if let Some(runner) = runners.get(&id).filter(|runner| runner.leader.reign() >= leader.reign()) {
            runner.replicas.update(volume.clone());
            return Ok(runner.clone());
        }
        let (progress, asked, arrived) = Default::default();
        let replicas = Replicas::new(self.catalog.dialer().clone(), volume.clone());
        let runner =
            Arc::new(Runner { id, volume: volume.id, leader: leader.clone(), replicas, progress, asked, arrived });
        leader.spawn(runner.clone().run());
        runners.insert(id, runner.clone());
        Ok(runner)
    }

    pub fn serve(&self, router: &mut Router) {
        router.on(Role::is_member, self, |sessions, _, call: CreateSession| async move {
            Ok(create(&sessions.catalog.leader().await?, sessions.catalog.dialer(), call).await)
        });
        router.on(Role::is_member, self, |sessions, _, call: ListSessions| async move { sessions.list(call).await });
        router.on(Role::is_member, self, |sessions, _, FindSession { volume, secondary }| async move {
            let site = sessions.catalog.leader().await?.site();
            let found = site.named(&volume)?.sessions.values().find(|session| session.leads_to(&secondary));
            found.map(|session| session.id).ok_or(CatalogError::NoSession)
        });
        router.on(Role::is_member, self, |sessions, _, WaitForSession { session, ticket }| async move {
            let runner = sessions.runner(&sessions.catalog.leader().await?, session)?;
            Ok(wait(&runner, ticket).await)
        });
    }

    async fn list(&self, ListSessions { volume, secondary }: ListSessions) -> Result<Vec<SessionStatus>, CatalogError> {
        let (leader, mut found) = (self.catalog.leader().await?, Vec::new());
        let site = leader.site();
        let wanted = volume.map(|name| site.named(&name)).transpose()?.map(|state| state.volume.id);
        for state in site.volumes.values().filter(|state| wanted.is_none_or(|id| id == state.volume.id)) {
            for session in
                state.sessions.values().filter(|session| secondary.as_ref().is_none_or(|to| session.leads_to(to)))
            {
                found.extend(self.runner(&leader, session.id)?.status().await);
            }
        }
        found.sort_by_key(|status| (status.volume.clone(), status.secondary.to_string()));
        Ok(found)
    }
}

/// All that the primary can check comes before the token is spent.
async fn create(leader: &Leader, own: &Dialer, CreateSession { volume, secondary, token }: CreateSession) -> Outcome {
    let site = leader.site();
    let state = site.named(&volume)?;
    state.check_new_session(&secondary)?;
    if !state.volume.started {
        return Err(CatalogError::NotStarted { name: volume }.into());
    }
    let (id, volume_id) = (SessionId::random(), state.volume.id);
    let pair = PairSites {
        secondary: secondary.volume.clone(),
        primary: Primary { session: id, volume: volume_id, name: volume },
    };
    let (credentials, links) = own.sibling(Network::Link, &token.credentials)?.call(&secondary.address, &pair).await?;
    let (state, position, traffic) =
        (SessionState::Created, Cut { time: Timestamp::now(), ..Cut::default() }, Traffic::default());
    let session = Session { id, secondary, links, credentials, state, position, target: None, pinned: false, traffic };
    Ok(leader.propose(AddSession { volume: volume_id, session }).await?)
}

async fn wait(runner: &Runner, ticket: Option<Ticket>) -> Outcome<Waited> {
    if runner.session()?.state != SessionState::Started {
        return Err(SessionError::NotStarted);
    }
    let ticket = ticket.filter(|ticket| ticket.reign == runner.leader.reign()).unwrap_or_else(|| {
        runner.asked.send_modify(|asked| *asked += 1);
        Ticket { reign: runner.leader.reign(), number: *runner.asked.borrow() }
    });
    let has_arrived =
        timeout(HOLD, runner.arrived.subscribe().wait_for(|arrived| *arrived >= ticket.number)).await.is_ok();
    Ok(if has_arrived {
        Waited::Arrived
    } else {
        Waited::Pending { ticket, fault: runner.progress.lock().fault.clone() }
    })
}
