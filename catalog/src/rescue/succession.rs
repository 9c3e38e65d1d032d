//! Keeps the nodes that a rescue has left out from going on as a second site.
//!
//! The rescued site has a new authority, so they cannot reach it. It keeps its former credentials, and uses them for
//! one call alone, which tells such a node to stop for good.

use std::convert::Infallible;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::future;
use shardvol_config::{ConfigError, InFolder, files};
use shardvol_format::sent::catalog::Supersede;
use shardvol_format::stored::files::SiteFile;
use shardvol_format::{Credentials, Network, Role};
use shardvol_net::{Dialer, Router};
use shardvol_site::FolderError;
use tokio::time::sleep;

use crate::database::storage;
use crate::{Member, StartError};

/// About as long as old nodes take to elect a leader.
const INTERVAL: Duration = Duration::from_secs(1);
/// In a catalog's folder: the address of the node that has taken its place.
const SUPERSEDED: &str = "superseded";

/// The rescued node that has taken the place of the catalog in `folder`, if any has said so.
pub fn successor(folder: &Path) -> Option<String> {
    fs::read_to_string(folder.join(SUPERSEDED)).ok().map(|address| address.trim().to_owned())
}

pub(crate) fn check(folder: &Path) -> Result<(), StartError> {
    successor(folder)
        .map_or(Ok(()), |successor| Err(StartError::Superseded { successor, path: folder.join(SUPERSEDED) }))
}

/// One folder for each rescue, with the credentials from before it and the nodes that it left out.
fn formers(catalog: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(catalog.join("former")).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.collect()
}

/// Gives the catalog in `to` what is needed to stop `nodes`, and those that the one in `from` was to stop.
pub(super) fn remember(
    from: &Path,
    to: &Path,
    credentials: &Credentials,
    nodes: Vec<String>,
) -> Result<(), ConfigError> {
    let load = |folder: PathBuf| Some((Credentials::load(&folder).ok()?, SiteFile::load(&folder).ok()?));
    let latest = (!nodes.is_empty()).then(|| (credentials.clone(), SiteFile { nodes }));
    for (number, (credentials, site)) in (1..).zip(formers(from).into_iter().filter_map(load).chain(latest)) {
        let path = to.join(format!("former/{number}"));
        let made = fs::create_dir_all(&path).and_then(|()| files::sync_parent(&path));
        made.map_err(|cause| ConfigError::Write { path: path.clone(), cause })?;
        credentials.save(&path)?;
        site.save(&path)?;
    }
    Ok(())
}

impl Member {
    pub(crate) fn serve_succession(&self, router: &mut Router) {
        router.on(Role::is_node, self, |member, _, Supersede { successor }| async move {
            let marked = files::replace(&member.folder.join(SUPERSEDED), format!("{successor}\n").as_bytes());
            if let Some(raft) = member.group.raft() {
                raft.shutdown().await.map_err(storage)?;
            }
            marked.map_err(storage)
        });
    }

    pub(crate) async fn keep_superseding(&self) -> Infallible {
        let mut calls = Vec::new();
        for folder in formers(&self.folder) {
            let load = || -> Result<_, FolderError> {
                Ok((Dialer::new(Network::Site, &Credentials::load(&folder)?)?, SiteFile::load(&folder)?.nodes))
            };
            match load() {
                Ok((dialer, nodes)) => calls.extend(nodes.into_iter().map(|node| self.watch_for(dialer.clone(), node))),
                Err(error) => {
                    tracing::error!(%error, "nodes from before the rescue will not be stopped if they return")
                }
            }
        }
        future::join_all(calls).await;
        future::pending().await
    }

    async fn watch_for(&self, dialer: Dialer, address: String) {
        let call = Supersede { successor: self.node.address.clone() };
        loop {
            let has_rejoined = self.catalog.site().borrow().addresses().contains(&address);
            if !has_rejoined && dialer.call(&address, &call).await.is_ok() {
                tracing::warn!(address, "a node from before the rescue has returned, and has been stopped");
            }
            sleep(INTERVAL).await;
        }
    }
}
