//! Makes the two ends of a session, each with a certificate from the other site, and deletes them.

use std::time::Duration;

use shardvol_catalog::Catalog;
use shardvol_format::catalog::{AddSession, CatalogError, GetVolume, Peer, Remote, RemoveSession, Session};
use shardvol_format::{Network, Role, SessionId, VolumeId};
use shardvol_net::{Issuing, SiteKey};

use crate::admin::CreateSession;
use crate::end::End;
use crate::error::Outcome;
use crate::packing::Packed;
use crate::protocol::{Log, PairSites, Paired};
use crate::receiver::STILLING;

/// How long the other site gets to hear that a session has been deleted.
const FAREWELL: Duration = Duration::from_secs(6);

/// All that this site can check comes before the token is spent.
pub(crate) async fn create(catalog: &Catalog, site_key: &SiteKey, call: CreateSession) -> Outcome<Option<String>> {
    let CreateSession { volume: name, remote, token, is_sending, force } = call;
    let (own, other, client) = (SessionId::random(), SessionId::random(), catalog.client().with_patience(STILLING));
    let add = |volume, links, credentials, encryption, dry_run| {
        let peer = Peer { named: remote.clone(), session: other, volume, links, credentials };
        client.propose(AddSession {
            name: name.clone(),
            session: Box::new(Session::new(own, peer, is_sending)),
            token: None,
            encryption,
            force,
            dry_run,
        })
    };
    let (volume, _) = add(VolumeId::default(), token.nodes, token.credentials.clone(), None, true).await?;
    let links = catalog.site().borrow().links();
    let named = Remote { address: links.first().cloned().unwrap_or_default(), volume: name.clone() };
    let peer = Peer { named, session: own, volume, links, credentials: site_key.get()?.issue(Role::Remote(own))? };
    let encryption = client.call(&GetVolume { volume }).await?.encryption;
    let pair = PairSites {
        name: remote.volume.clone(),
        session: Box::new(Session::new(other, peer, !is_sending)),
        encryption,
        force,
    };
    let Paired { encryption, volume, links, credentials, kept } =
        catalog.dialer().sibling(Network::Link, &token.credentials)?.call(&remote.address, &pair).await?;
    let added = add(volume, links, credentials.clone(), encryption, false).await;
    if added.as_ref().is_err_and(|error| !error.is_transient()) {
        // The other end would be in the way of the next try.
        let removal = Log(Packed::Plain(RemoveSession { session: other }.into()));
        let _as_far_as_possible =
            catalog.dialer().sibling(Network::Link, &credentials)?.call(&remote.address, &removal).await;
    }
    Ok(added?.1.or(kept))
}

/// A primary also deletes its secondary's end, if it can. Says whether it did.
pub(crate) async fn delete(end: &End) -> Result<bool, CatalogError> {
    let is_sending = end.leader.site().session(end.id)?.1.is_sending;
    end.leader.propose(RemoveSession { session: end.id }).await?;
    let tell = end.link.propose(RemoveSession { session: end.link.peer });
    Ok(is_sending && tokio::time::timeout(FAREWELL, tell).await.is_ok_and(|told| told.is_ok()))
}
