//! Loads a node's keys and certificates, and mends those that have rotted.
//!
//! The site's authority can make all the others. Its certificate is in the client folder too, and its key on every node.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use shardvol_catalog::record_mend;
use shardvol_config::{InFolder, load_authority};
use shardvol_format::catalog::{Admission, Join, MakeToken};
use shardvol_format::sent::catalog::checks::GetSiteKey;
use shardvol_format::stored::files::SiteFile;
use shardvol_format::{Access, Authority, Credentials, HolderId, Network, Pass, RequestId, Role, Timestamp, Token};
use shardvol_net::{Dialer, Issuing, SiteKey};
use shardvol_site::CatalogClient;
use shardvol_site::releases::if_known;
use shardvol_task::{Job, Next, Progress};

use crate::{NodeFolder, explain};

/// Of the certificate in the node's own client folder.
const ADMIN_LIFE: Duration = Duration::from_hours(365 * 24);
/// Between two tries to get the site's key. Clients ask for longer than that for a certificate.
const FETCH_PAUSE: Duration = Duration::from_secs(2);

/// When an administrator's certificate that is made now expires.
pub fn admin_expiry() -> Timestamp {
    Timestamp { nanos: 0, ..Timestamp::now().plus(ADMIN_LIFE) }
}

/// Fills a node's client folder, for a new holder.
pub fn issue_admin(authority: &Authority, folder: &NodeFolder) -> Result<Pass> {
    let expires = admin_expiry();
    let pass = Pass { holder: HolderId::random(), access: Access::Admin, life: ADMIN_LIFE.as_secs(), expires };
    authority.issue_pass(&pass)?.save(&folder.client())?;
    Ok(pass)
}

/// Without the site's key the node runs all the same: the site may need it for a majority, and only tokens and
/// certificates need that key. [`Fetching`] then gets it.
pub async fn load(folder: &NodeFolder, address: &str) -> Result<(Credentials, SiteKey)> {
    let authority = match own_authority(folder) {
        Some(authority) => authority,
        None => match mend_authority(folder, address).await {
            Ok(authority) => authority,
            Err(obstacle) => return Ok((credentials_alone(folder, &obstacle)?, SiteKey::default())),
        },
    };
    if let Some(credentials) = Credentials::load(folder.path()).ok().filter(|own| authority.vouches_for(own)) {
        return Ok((credentials, authority.into()));
    }
    let credentials = authority.issue(Role::Node)?;
    credentials.save(folder.path())?;
    record_mend(&folder.catalog(), "its certificate or its key was damaged", "the site's key").await?;
    Ok((credentials, authority.into()))
}

fn own_authority(folder: &NodeFolder) -> Option<Authority> {
    let certificates = [folder.path().to_owned(), folder.client()];
    certificates.iter().filter_map(|path| load_authority(path, folder.path()).ok()).find(Authority::is_sound)
}

async fn mend_authority(folder: &NodeFolder, address: &str) -> Result<Authority> {
    let authority = fetch_authority(folder, address).await?;
    let store = async {
        authority.save(folder.path())?;
        anyhow::Ok(record_mend(&folder.catalog(), "its copy of the site's key was damaged", "another node").await?)
    };
    if let Err(error) = store.await {
        tracing::warn!(
            error = explain(&error),
            "the site's key cannot be stored, and is fetched again at the next start"
        );
    }
    Ok(authority)
}

async fn fetch_authority(folder: &NodeFolder, address: &str) -> Result<Authority> {
    let mut others = SiteFile::load(&folder.client())?.nodes;
    others.retain(|other| other != address);
    let dialer = Dialer::new(Network::Site, &Credentials::load(folder.path())?)?;
    let mut obstacle = anyhow!("the site has no other node");
    for other in &others {
        let fetched = match if_known(dialer.call(other, &GetSiteKey {}).await) {
            Ok(Some(authority)) => Ok(authority),
            Ok(None) => fetch_as_new_node(&dialer, &others).await,
            Err(error) => Err(error.into()),
        };
        match fetched {
            Ok(authority) if authority.is_sound() => return Ok(authority),
            Ok(_) => obstacle = anyhow!("that of {other} is damaged too"),
            Err(error) => obstacle = error,
        }
    }
    Err(obstacle)
}

/// The first release gives it out in no other way.
async fn fetch_as_new_node(dialer: &Dialer, others: &[String]) -> Result<Authority> {
    let own = CatalogClient::new(dialer.clone(), others.to_vec());
    let Token { credentials, .. } = own.call(&MakeToken { grant: Admission::Node }).await?;
    let invited = CatalogClient::new(Dialer::new(Network::Site, &credentials)?, others.to_vec());
    Ok(invited.call(&Join { request: RequestId::random() }).await?)
}

fn credentials_alone(folder: &NodeFolder, obstacle: &anyhow::Error) -> Result<Credentials> {
    let advice = format!(
        "authority-key.pem in {} does not fit the site's certificate, and no node could send it ({obstacle:#}); \
         start another node, or copy it from one or from a backup",
        folder.path().display()
    );
    let credentials = Credentials::load(folder.path()).with_context(|| advice.clone())?;
    tracing::error!("this node cannot make tokens or certificates: {advice}");
    Ok(credentials)
}

/// Gets the site's key for a node that has started without. A unit is one try, and it ends once the node has the key.
pub struct Fetching {
    pub site_key: SiteKey,
    pub folder: NodeFolder,
    pub address: String,
}

impl Job for Fetching {
    const NAME: &'static str = "fetching-site-key";
    type End = ();

    fn first(&self) -> Next<()> {
        if self.site_key.get().is_ok() { Next::End(()) } else { Next::After(FETCH_PAUSE) }
    }

    async fn work(&mut self, progress: &Progress) -> Next<()> {
        // An operator may have put it back.
        let found = match own_authority(&self.folder) {
            Some(authority) => Ok(authority),
            None => mend_authority(&self.folder, &self.address).await,
        };
        match found {
            Ok(authority) => {
                self.site_key.set(authority);
                Next::End(())
            }
            Err(obstacle) => {
                progress.held_up(explain(&obstacle));
                Next::After(FETCH_PAUSE)
            }
        }
    }
}
