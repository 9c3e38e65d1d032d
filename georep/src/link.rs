//! Finds and keeps the ways from this node to the other end of each session.
//!
//! A node dials the other site's nodes if it can. Failing that it calls back over a connection that
//! they have made, and failing that it goes through another node of its own site.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use shardvol_catalog::{Catalog, Site};
use shardvol_format::catalog::{CatalogError, Operation};
use shardvol_format::sent::georep::worker::Tunnel;
use shardvol_format::sent::releases::{AskOtherSite, GetSiteRelease, SiteRelease};
use shardvol_format::{Call, Network, Role, RpcError, SessionId, decode};
use shardvol_net::{Channel, Dialer, Router};
use shardvol_task::{Job, Next, Progress, Scope};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use crate::SessionError;
use crate::error::Outcome;
use crate::packing::Packed;
use crate::protocol::{Greet, Log, Question, Relayed};

/// How often each way is tried. That also keeps connections open for a site that cannot dial.
const SEARCH_INTERVAL: Duration = Duration::from_secs(5);

/// Best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    Direct,
    Back,
    Tunnel,
}

type Route = ((Way, String), Dialer);

#[derive(Default)]
struct Routes {
    working: BTreeMap<(Way, String), Dialer>,
    /// How many searches have begun, and the number of the last that has tried every way.
    begun: u64,
    ended: u64,
    /// Why the best way did not work in the last search.
    failure: Option<SessionError>,
}

impl Routes {
    /// Only the best way is tried again, so nobody would notice if a worse one died.
    fn add(&mut self, (key, dialer): Route) {
        let best = self.working.first_key_value().map_or(key.0, |((way, _), _)| key.0.min(*way));
        self.working.insert(key, dialer);
        self.working.retain(|(way, _), _| *way == best);
    }

    /// One of the best. Which one differs with `spread`, so that all of the other site's nodes share the work.
    fn pick(&self, spread: u64) -> Option<Route> {
        let ((best, _), _) = self.working.first_key_value()?;
        let routes: Vec<_> = self.working.iter().filter(|((way, _), _)| way == best).collect();
        routes.get(spread as usize % routes.len()).map(|(key, dialer)| ((*key).clone(), (*dialer).clone()))
    }
}

/// Clones share the links.
#[derive(Clone)]
pub(crate) struct Links {
    catalog: Catalog,
    router: Arc<Router>,
    links: Arc<Mutex<BTreeMap<SessionId, Arc<Link>>>>,
}

pub(crate) struct Link {
    id: SessionId,
    /// The other end's id.
    pub peer: SessionId,
    dialer: Dialer,
    routes: watch::Sender<Routes>,
    wanted: Notify,
}

impl Links {
    pub fn start(catalog: Catalog, router: Arc<Router>) -> Self {
        let links = Self { catalog, router, links: Arc::default() };
        let starting = StartingLinks { links: links.clone(), site: links.catalog.site() };
        tokio::spawn(links.catalog.jobs().run(starting));
        links
    }

    pub fn get(&self, id: SessionId) -> Outcome<Arc<Link>> {
        let (site, mut links) = (self.catalog.site().borrow().clone(), self.links.lock());
        if let Some(link) = links.get(&id) {
            return Ok(link.clone());
        }
        let peer = &site.session(id)?.1.peer;
        let dialer = self.catalog.dialer().sibling(Network::Link, &peer.credentials)?;
        dialer.answer_with(self.router.clone(), Role::Remote(id));
        let link =
            Arc::new(Link { id, peer: peer.session, dialer, routes: watch::Sender::default(), wanted: Notify::new() });
        tokio::spawn(self.catalog.jobs().run(Searching { links: self.clone(), link: link.clone() }));
        Ok(links.entry(id).or_insert(link).clone())
    }

    /// Ends the link of a session that is gone, and fails the calls that wait for a way.
    fn close(&self, link: &Link) {
        self.links.lock().remove(&link.id);
        link.routes
            .send_modify(|routes| (routes.ended, routes.failure) = (u64::MAX, Some(CatalogError::NoSession.into())));
    }

    fn candidates(&self, link: &Link) -> Outcome<Vec<Route>> {
        let (site, best) =
            (self.catalog.site().borrow().clone(), link.routes.borrow().pick(0).map(|((way, _), _)| way));
        let peer = &site.session(link.id)?.1.peer;
        let named = (!peer.links.contains(&peer.named.address)).then_some(&peer.named.address);
        let direct =
            named.into_iter().chain(&peer.links).map(|address| ((Way::Direct, address.clone()), link.dialer.clone()));
        let back = self.router.callers(link.id).into_iter().map(|(address, dialer)| ((Way::Back, address), dialer));
        let others = site.addresses().into_iter().filter(|address| address != self.catalog.address());
        let tunnels = others.map(|address| ((Way::Tunnel, address), self.catalog.dialer().clone()));
        Ok(direct.chain(back).chain(tunnels).filter(|((way, _), _)| best.is_none_or(|best| *way <= best)).collect())
    }

    pub fn serve(&self, router: &mut Router) {
        router.on_exchange(Role::is_node, self, |links, _, Tunnel { session, spread }, near| async move {
            let Ok(link) = links.get(session) else { return Ok(()) };
            let route = link.routes.borrow().pick(spread).filter(|((way, _), _)| *way != Way::Tunnel);
            if let Some(route) = route {
                near.splice(link.channel(&route, spread).await?).await;
            }
            Ok(())
        });
        router.on(Role::is_node, self, |links, _, AskOtherSite { session, patience }| async move {
            let Ok(link) = links.get(session) else { return Ok(None) };
            // The other site may need all of `patience` for a node of its own.
            Ok(timeout(patience.saturating_mul(3), link.site_release(patience)).await.ok().flatten())
        });
    }
}

/// The job that gives each session a link on this node. A site that cannot dial needs it before any call is made here.
struct StartingLinks {
    links: Links,
    site: watch::Receiver<Arc<Site>>,
}

impl Job for StartingLinks {
    const NAME: &'static str = "starting-links";
    type End = ();

    async fn work(&mut self, progress: &Progress) -> Next<()> {
        let site = self.site.borrow_and_update().clone();
        for id in site.volumes.values().flat_map(|state| state.sessions.keys()) {
            if let Err(error) = self.links.get(*id) {
                progress.held_up(error);
            }
        }
        Next::OnEvent
    }

    async fn event(&mut self) -> Next<()> {
        if self.site.changed().await.is_ok() { Next::AtOnce } else { Next::End(()) }
    }
}

/// The job that tries the ways to one session's other end, until the session is gone.
struct Searching {
    links: Links,
    link: Arc<Link>,
}

impl Job for Searching {
    const NAME: &'static str = "link-search";
    type End = ();

    fn scope(&self) -> Scope {
        Scope::Session(self.link.id)
    }

    async fn work(&mut self, progress: &Progress) -> Next<()> {
        let Ok(candidates) = self.links.candidates(&self.link) else {
            self.links.close(&self.link);
            return Next::End(());
        };
        self.link.search(candidates).await;
        if let Some(obstacle) = self.link.obstacle() {
            progress.held_up(obstacle);
        }
        Next::OnEvent
    }

    async fn event(&mut self) -> Next<()> {
        let _wanted_or_due = timeout(SEARCH_INTERVAL, self.link.wanted.notified()).await;
        Next::AtOnce
    }
}

impl Link {
    async fn search(&self, candidates: Vec<Route>) {
        let tries_all = self.routes.borrow().working.is_empty();
        self.routes.send_modify(|routes| {
            routes.begun += 1;
            routes.working.retain(|key, _| candidates.iter().any(|(other, _)| other == key));
        });
        let greet = |(at, route): (usize, Route)| async move { (at, self.greet(&route).await, route) };
        let (mut greetings, mut failures) =
            (FuturesUnordered::from_iter(candidates.into_iter().enumerate().map(greet)), BTreeMap::new());
        while let Some((at, greeting, (key, dialer))) = greetings.next().await {
            match greeting {
                Ok(()) => self.routes.send_modify(|routes| routes.add((key, dialer))),
                Err(error) => {
                    self.give_up(&key);
                    failures.insert(at, error);
                }
            }
        }
        self.routes.send_modify(|routes| {
            routes.ended = if tries_all { routes.begun } else { routes.ended };
            routes.failure = failures.into_values().next();
        });
    }

    /// A node that has restarted resets the old connection, and answers on a new one.
    async fn greet(&self, route: &Route) -> Outcome {
        let began = Instant::now();
        match self.call_by(route, &Greet).await {
            Err(_) if began.elapsed() < SEARCH_INTERVAL / 2 => self.call_by(route, &Greet).await,
            outcome => outcome,
        }
    }

    fn give_up(&self, key: &(Way, String)) {
        self.routes.send_if_modified(|routes| routes.working.remove(key).is_some());
    }

    /// Why the other end cannot be reached, if the last search found that.
    pub fn obstacle(&self) -> Option<SessionError> {
        let routes = self.routes.borrow();
        routes.failure.clone().filter(|_| routes.working.is_empty())
    }

    /// It fails only once a search after the one numbered `asked` has found nothing.
    async fn route(&self, spread: u64, asked: u64) -> Outcome<Route> {
        let mut changes = self.routes.subscribe();
        loop {
            {
                let routes = changes.borrow_and_update();
                match (routes.pick(spread), &routes.failure) {
                    (Some(route), _) => return Ok(route),
                    (None, Some(failure)) if routes.ended > asked => {
                        return Err(failure.clone());
                    }
                    _ => self.wanted.notify_one(),
                }
            }
            let _the_sender_is_ours = changes.changed().await;
        }
    }

    async fn channel(&self, ((way, address), dialer): &Route, spread: u64) -> Result<Channel, RpcError> {
        if *way == Way::Tunnel {
            dialer.open(address, &Tunnel { session: self.id, spread }).await
        } else {
            dialer.channel(address).await
        }
    }

    async fn call_by<C: Call<Error = SessionError>>(&self, route: &Route, call: &C) -> Outcome<C::Reply> {
        self.channel(route, 0).await?.call(call).await
    }

    /// A way that has died since the last search is not the link's failure, so the call must be safe to repeat.
    pub async fn call<C: Call<Error = SessionError>>(&self, call: &C) -> Outcome<C::Reply> {
        let (began, mut asked) = (Instant::now(), self.searches());
        loop {
            let (route, is_last_try) = (self.route(0, asked).await?, began.elapsed() >= SEARCH_INTERVAL);
            let outcome = self.call_by(&route, call).await;
            let Err(SessionError::Link(error)) = &outcome else { return outcome };
            // A node of an older release is a sound way for all that it knows.
            if !matches!(error, RpcError::Incompatible { .. }) {
                self.give_up(&route.0);
            }
            if !error.is_transient() || is_last_try {
                return outcome;
            }
            // After a long wait, the searches that have run meanwhile count.
            if began.elapsed() < SEARCH_INTERVAL {
                asked = self.searches();
            }
        }
    }

    /// Its failure gives up no way, since an old node that tunnels it makes a refusal look like a broken stream.
    async fn site_release(&self, patience: Duration) -> Option<SiteRelease> {
        if self.obstacle().is_some() {
            return None;
        }
        let route = self.route(0, self.searches()).await.ok()?;
        match self.call_by(&route, &Relayed(GetSiteRelease { session: self.peer, patience })).await {
            Err(
                SessionError::Link(RpcError::Incompatible { .. })
                | SessionError::There(CatalogError::Rpc(RpcError::Incompatible { .. })),
            ) => Some(SiteRelease::FIRST),
            reply => reply.ok(),
        }
    }

    fn searches(&self) -> u64 {
        self.routes.borrow().begun
    }

    /// Opens an exchange, which may take as long as the link needs.
    pub async fn open<C: Call>(&self, spread: u64, call: &C) -> Outcome<Channel> {
        let route = self.route(spread, self.searches()).await?;
        let mut channel = self.channel(&route, spread).await.inspect_err(|_| self.give_up(&route.0))?;
        channel.be_patient();
        Ok(channel.request(call).await.map(|()| channel)?)
    }

    pub async fn ask<Q: Question>(&self, question: Q) -> Outcome<Q::Reply> {
        self.call(&Relayed(question)).await
    }

    /// Logs a command at the other site.
    pub async fn propose<O: Operation>(&self, operation: O) -> Outcome<O::Reply> {
        Ok(decode(&self.call(&Log(Packed::Plain(operation.into()))).await?)?)
    }
}
