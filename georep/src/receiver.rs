//! Answers the other end of each session, on the link's port or over a connection that this node made.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_catalog::Catalog;
use shardvol_format::catalog::*;
use shardvol_format::options::SHARD_SIZES;
use shardvol_format::sent::releases::GetSiteRelease;
use shardvol_format::{Role, SessionId, VolumeId};
use shardvol_net::{Channel, Issuing, Router, SiteKey};
use shardvol_shard::internal::{Pipeline, Replicas};
use shardvol_site::CatalogClient;

use crate::error::Outcome;
use crate::packing::Packing;
use crate::protocol::*;
use crate::{SessionError, intake};

/// Long enough for a dead writer to expire, before its volume becomes a secondary.
pub(crate) const STILLING: Duration = Duration::from_secs(25);

/// Clones share the write paths.
#[derive(Clone)]
pub(crate) struct Receiver(Arc<Shared>);

struct Shared {
    catalog: Catalog,
    client: CatalogClient,
    site_key: SiteKey,
    pipelines: Mutex<BTreeMap<VolumeId, Arc<Pipeline>>>,
    /// The stage that this node last saw begin.
    begun: tokio::sync::Mutex<BTreeMap<SessionId, Stage>>,
}

fn is_remote(role: Role) -> bool {
    matches!(role, Role::Remote(_))
}

fn admit(role: Role, session: Option<SessionId>) -> Outcome {
    if session.map(Role::Remote) == Some(role) { Ok(()) } else { Err(SessionError::There(CatalogError::NoSession)) }
}

impl Receiver {
    pub fn new(catalog: Catalog, site_key: SiteKey) -> Self {
        let (pipelines, begun) = Default::default();
        Self(Arc::new(Shared { client: catalog.client(), catalog, site_key, pipelines, begun }))
    }

    pub fn router(&self) -> Router {
        let mut router = Router::default();
        router.on(
            |role| role.invitation().is_some(),
            self,
            |receiver, caller, call: PairSites| async move { receiver.pair(caller.role, call).await },
        );
        router.on(is_remote, &(), |(), _, Greet| async { Ok(()) });
        router.on(is_remote, self, |receiver, caller, Log(command)| async move {
            let command = command.open().await?;
            admit(caller.role, command.is_for_peer_of())?;
            if let Command::StageRows(StageRows { stage, .. }) = command {
                receiver.begin(stage).await?;
            }
            receiver.client().with_patience(STILLING).propose_command(command).await.map_err(SessionError::There)
        });
        router.on_exchange(is_remote, self, |receiver, caller, send: SendShard, mut link| async move {
            link.be_patient();
            let outcome = receiver.receive(caller.role, send, &mut link).await;
            link.send(&outcome.map(|()| Reply::Staged)).await
        });
        router.on(is_remote, self, |receiver, caller, FinishCut { stage }| async move {
            admit(caller.role, Some(stage.session))?;
            receiver.begin(stage).await?;
            receiver.client().call(&Switch { stage }).await.map_err(SessionError::There)
        });
        self.relay::<GetStanding>(&mut router);
        self.relay::<GetStatus>(&mut router);
        self.relay::<ListDiverged>(&mut router);
        self.relay::<ListRepairs>(&mut router);
        self.relay::<GetDigests>(&mut router);
        self.relay::<GetSiteRelease>(&mut router);
        router
    }

    fn relay<Q: Question>(&self, router: &mut Router) {
        router.on(is_remote, self, |receiver, caller, Relayed(question): Relayed<Q>| async move {
            admit(caller.role, Some(question.session()))?;
            receiver.client().call(&question).await.map_err(SessionError::There)
        });
    }

    fn client(&self) -> &CatalogClient {
        self.0.client.learn(self.0.catalog.site().borrow().addresses());
        &self.0.client
    }

    async fn pair(&self, role: Role, PairSites { name, session, encryption, force }: PairSites) -> Outcome<Paired> {
        let (id, token) = (session.id, role.invitation().ok_or(SessionError::There(TrustError::BadToken.into()))?);
        // Whatever can fail here comes before the token is spent.
        let credentials = self.0.site_key.get()?.issue(Role::Remote(id))?;
        let add = AddSession { name, session, token: Some(token), encryption, force, dry_run: false };
        let (volume, kept) = self.client().with_patience(STILLING).propose(add).await.map_err(SessionError::There)?;
        let links = self.0.catalog.site().borrow().links();
        let own =
            self.client().call(&shardvol_format::catalog::GetVolume { volume }).await.map_err(SessionError::There)?;
        Ok(Paired { encryption: own.encryption, volume, links, credentials, kept })
    }

    /// Sees to it that nothing of another cut is staged.
    async fn begin(&self, stage: Stage) -> Outcome {
        let mut begun = self.0.begun.lock().await;
        if begun.get(&stage.session) != Some(&stage) {
            while !self.client().propose(BeginStage { stage }).await.map_err(SessionError::There)? {}
            begun.insert(stage.session, stage);
        }
        Ok(())
    }

    fn pipeline(&self, volume: Volume) -> Arc<Pipeline> {
        let (site, mut pipelines) = (self.0.catalog.site().borrow().clone(), self.0.pipelines.lock());
        pipelines.retain(|id, _| *id == volume.id || site.volumes.contains_key(id));
        let new = || Arc::new(Pipeline::new(Replicas::new(self.0.client.dialer().clone(), volume.clone())));
        let pipeline = pipelines.entry(volume.id).or_insert_with(new).clone();
        pipeline.replicas().update(volume);
        pipeline
    }

    async fn receive(&self, role: Role, send: SendShard, link: &mut Channel) -> Outcome {
        let SendShard { stage, offer } = send.clone();
        admit(role, Some(stage.session))?;
        if !SHARD_SIZES.contains(&offer.shard_size) {
            return Err(SessionError::Protocol { shard: offer.shard });
        }
        self.begin(stage).await?;
        match self.client().propose(OpenStaged { stage, offer }).await.map_err(SessionError::There)? {
            Staging::Done => Ok(()),
            Staging::Open(start) => {
                intake::take_in(self.client(), self.pipeline(start.volume.clone()), send, *start, link).await
            }
        }
    }
}
