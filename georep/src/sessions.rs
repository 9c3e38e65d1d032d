//! A site's ends of sessions: a runner for each while this node leads, and the calls about them.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_catalog::{Catalog, Leader, Site};
use shardvol_format::catalog::{CatalogError, Session};
use shardvol_format::{Role, SessionId};
use shardvol_net::{Router, SiteKey};
use shardvol_shard::internal::Replicas;
use shardvol_task::{Job, Next, Progress};
use tokio::sync::watch;

use crate::admin::*;
use crate::end::End;
use crate::link::Links;
use crate::protocol::{GetDigests, GetStanding, GetStatus, ListDiverged, ListRepairs};
use crate::runner::{Runner, Running};
use crate::{pairing, roles, status, verify};

type Answer<T> = Result<T, CatalogError>;

/// Clones share the runners.
#[derive(Clone)]
pub(crate) struct Sessions {
    catalog: Catalog,
    links: Links,
    site_key: SiteKey,
    runners: Arc<Mutex<BTreeMap<SessionId, Arc<Runner>>>>,
}

impl Sessions {
    pub fn new(catalog: Catalog, links: Links, site_key: SiteKey) -> Self {
        Self { catalog, links, site_key, runners: Arc::default() }
    }

    /// Runs every session until it is cancelled.
    pub async fn run(&self, leader: Leader) {
        leader.jobs().run(StartingRunners { sessions: self, site: leader.watch_site(), leader: &leader }).await;
    }

    async fn runner(&self, id: SessionId) -> Answer<Arc<Runner>> {
        self.runner_under(&self.catalog.leader().await?, id)
    }

    /// The session's runner in this reign, which is started if need be.
    fn runner_under(&self, leader: &Leader, id: SessionId) -> Answer<Arc<Runner>> {
        let site = leader.site();
        let (volume, mut runners) = (&site.session(id)?.0.volume, self.runners.lock());
        if let Some(runner) = runners.get(&id).filter(|runner| runner.end.leader.reign() >= leader.reign()) {
            runner.end.replicas.update(volume.clone());
            return Ok(runner.clone());
        }
        let replicas = Replicas::new(self.catalog.dialer().clone(), volume.clone());
        let link = self.links.get(id).map_err(|_| CatalogError::NoSession)?;
        let runner = Arc::new(Runner::new(End { id, volume: volume.id, leader: leader.clone(), replicas, link }));
        leader.spawn(leader.jobs().run(Running::new(runner.clone())));
        runners.insert(id, runner.clone());
        Ok(runner)
    }

    pub fn serve(&self, router: &mut Router) {
        let admins = Role::is_admin;
        router.on(admins, self, |sessions, _, call: CreateSession| async move {
            sessions.catalog.leader().await?;
            Ok(pairing::create(&sessions.catalog, &sessions.site_key, call).await)
        });
        router.on(admins, self, |sessions, _, FindSessions(selection)| async move { sessions.find(selection).await });
        router.on(admins, self, |sessions, _, ListSessions(selection)| async move {
            let status = |(_, session): (String, Session)| {
                let sessions = &sessions;
                async move { status::of_session(&*sessions.runner(session.id).await?).await }
            };
            futures::future::try_join_all(sessions.find(selection).await?.into_iter().map(status)).await
        });
        router.on(admins, self, |sessions, _, DeleteSession { session }| async move {
            pairing::delete(&sessions.runner(session).await?.end).await
        });
        router.on(admins, self, |sessions, _, WaitForSession { session, ticket }| async move {
            Ok(sessions.runner(session).await?.wait(ticket).await)
        });
        router.on(admins, self, |sessions, _, BeginSwitchover { session, term }| async move {
            Ok(roles::begin_switchover(&*sessions.runner(session).await?, term).await)
        });
        router.on(admins, self, |sessions, _, HasSwitchedOver { session, term }| async move {
            Ok(roles::has_switched_over(&*sessions.runner(session).await?, term).await)
        });
        router.on(admins, self, |sessions, _, call: FailBack| async move {
            Ok(roles::fail_back(&sessions.runner(call.session).await?.end, call).await)
        });
        router.on(admins, self, |sessions, _, call: Verify| async move {
            Ok(verify::verify(&sessions.runner(call.session).await?.end, call).await)
        });
        self.serve_questions(router);
    }

    fn serve_questions(&self, router: &mut Router) {
        let nodes = Role::is_node;
        router.on(nodes, self, |sessions, _, GetStanding { session }| async move {
            sessions.catalog.leader().await?.standing(session).await
        });
        router.on(nodes, self, |sessions, _, GetStatus { session }| async move {
            status::of_this_end(&*sessions.runner(session).await?).await
        });
        router.on(nodes, self, |sessions, _, ListDiverged { session, cursor }| async move {
            let (differences, following) = sessions.catalog.leader().await?.diverged(session, &cursor).await?;
            Ok((differences.into_iter().map(|row| (row.gfid, row.part)).collect(), following))
        });
        router.on(nodes, self, |sessions, _, ListRepairs { session, after }| async move {
            let runner = sessions.runner(session).await?;
            runner.end.leader.wanted(runner.end.volume, after).await
        });
        router.on(nodes, self, |sessions, _, GetDigests { session, snapshot, after }| async move {
            Ok(verify::digests(&sessions.runner(session).await?.end, snapshot, after).await)
        });
    }

    async fn find(&self, Selection { volume, remote }: Selection) -> Answer<Vec<(String, Session)>> {
        let site = self.catalog.leader().await?.site();
        let all = site
            .volumes
            .values()
            .flat_map(|state| state.sessions.values().map(|session| (state.volume.name.clone(), session.clone())));
        let mut all: Vec<_> = all.collect();
        all.sort_by_key(|(name, session)| (name.clone(), session.peer.named.to_string()));
        let fits = |(name, session): &(String, Session)| {
            volume.as_ref().is_none_or(|volume| volume == name)
                && remote.as_ref().is_none_or(|remote| session.leads_to(remote))
        };
        // The words that name a session at one site name it at the other too.
        let fits_reversed = |(name, session): &(String, Session)| {
            volume.as_ref() == Some(&session.peer.named.volume)
                && remote
                    .as_ref()
                    .is_some_and(|remote| remote.volume == *name && site.links().contains(&remote.address))
        };
        if all.iter().any(fits) {
            all.retain(fits)
        } else {
            all.retain(fits_reversed)
        }
        if let Some(volume) = volume.filter(|_| all.is_empty()) {
            site.named(&volume)?;
        }
        Ok(all)
    }
}

/// The job that gives each session a runner, and forgets those of sessions that are gone.
struct StartingRunners<'a> {
    sessions: &'a Sessions,
    leader: &'a Leader,
    site: watch::Receiver<Arc<Site>>,
}

impl Job for StartingRunners<'_> {
    const NAME: &'static str = "starting-sessions";
    type End = ();

    async fn work(&mut self, _: &Progress) -> Next<()> {
        let site = self.site.borrow_and_update().clone();
        self.sessions.runners.lock().retain(|id, _| site.session(*id).is_ok());
        for id in site.volumes.values().flat_map(|state| state.sessions.keys()) {
            let _gone_already = self.sessions.runner_under(self.leader, *id);
        }
        Next::OnEvent
    }

    async fn event(&mut self) -> Next<()> {
        if self.site.changed().await.is_ok() { Next::AtOnce } else { Next::End(()) }
    }
}
