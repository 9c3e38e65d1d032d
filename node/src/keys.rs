//! Loads a node's keys and certificates, and mends those that have rotted.
//!
//! The site's authority can make all the others. Its certificate is in the client folder too, and its key on every node.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use shardvol_catalog::record_mend;
use shardvol_config::{InFolder, load_authority};
use shardvol_format::catalog::{Admission, Join, MakeToken};
use shardvol_format::stored::files::SiteFile;
use shardvol_format::{Access, Authority, Credentials, HolderId, Network, Pass, RequestId, Role, Timestamp, Token};
use shardvol_net::{Dialer, Issuing};
use shardvol_site::CatalogClient;

use crate::NodeFolder;

/// Of the certificate in the node's own client folder.
const ADMIN_LIFE: Duration = Duration::from_hours(365 * 24);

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

pub async fn load(folder: &NodeFolder, address: &str) -> Result<(Credentials, Authority)> {
    let certificates = [folder.path().to_owned(), folder.client()];
    let own = certificates.iter().filter_map(|path| load_authority(path, folder.path()).ok()).find(Authority::is_sound);
    let authority = match own {
        Some(authority) => authority,
        None => match fetch_authority(folder, address).await {
            Ok(authority) => {
                authority.save(folder.path())?;
                record_mend(&folder.catalog(), "its copy of the site's key was damaged", "another node").await?;
                authority
            }
            Err(error) => return do_without_authority(folder, &error),
        },
    };
    if let Some(credentials) = Credentials::load(folder.path()).ok().filter(|own| authority.vouches_for(own)) {
        return Ok((credentials, authority));
    }
    let credentials = authority.issue(Role::Node)?;
    credentials.save(folder.path())?;
    record_mend(&folder.catalog(), "its certificate or its key was damaged", "the site's key").await?;
    Ok((credentials, authority))
}

/// Asks for it as a new node does.
async fn fetch_authority(folder: &NodeFolder, address: &str) -> Result<Authority> {
    let mut others = SiteFile::load(&folder.client())?.nodes;
    others.retain(|other| other != address);
    ensure!(!others.is_empty(), "the site has no other node");
    let client = |credentials: &Credentials| {
        Ok::<_, anyhow::Error>(CatalogClient::new(Dialer::new(Network::Site, credentials)?, others.clone()))
    };
    let own = client(&Credentials::load(folder.path())?)?;
    let Token { credentials, .. } = own.call(&MakeToken { grant: Admission::Node }).await?;
    let authority = client(&credentials)?.call(&Join { request: RequestId::random() }).await?;
    ensure!(authority.is_sound(), "the other node's is damaged too");
    Ok(authority)
}

/// The site may need this node for a majority, and only tokens and certificates need the authority's key.
fn do_without_authority(folder: &NodeFolder, obstacle: &anyhow::Error) -> Result<(Credentials, Authority)> {
    let advice = format!(
        "authority-key.pem in {} does not fit the site's certificate, and no node could send it ({obstacle:#}); \
         copy it from another node or a backup, and restart this one",
        folder.path().display()
    );
    let credentials = Credentials::load(folder.path()).with_context(|| advice.clone())?;
    tracing::error!("this node cannot make tokens or certificates: {advice}");
    let authority = Authority { certificate: credentials.authority.clone(), key: Vec::new() };
    Ok((credentials, authority))
}
