//! Keeps the addresses in the node's folder in line with what the catalog says of the site.
//!
//! A node whose own addresses differ from the catalog's stops, since the others would look for it elsewhere.

use std::sync::Arc;

use anyhow::anyhow;
use shardvol_catalog::{Catalog, Site};
use shardvol_config::{ConfigError, InFolder};
use shardvol_format::catalog::Node;
use shardvol_format::stored::files::SiteFile;
use shardvol_task::{Job, Next, Progress};

use crate::NodeFolder;

/// A unit is one look at the site's nodes. It ends with the reason why the node must stop.
pub struct Addresses<'a> {
    catalog: &'a Catalog,
    folder: &'a NodeFolder,
    node: &'a Node,
    /// The site at the last look.
    seen: Arc<Site>,
}

impl<'a> Addresses<'a> {
    pub fn new(catalog: &'a Catalog, folder: &'a NodeFolder, node: &'a Node) -> Self {
        Self { catalog, folder, node, seen: catalog.site().borrow().clone() }
    }
}

impl Job for Addresses<'_> {
    const NAME: &'static str = "addresses";
    type End = anyhow::Error;

    async fn work(&mut self, progress: &Progress) -> Next<anyhow::Error> {
        self.seen = self.catalog.site().borrow().clone();
        if let Some(Node { address, link, .. }) = self.seen.nodes.get(&self.node.id).filter(|known| *known != self.node)
        {
            return Next::End(anyhow!(
                "the site knows this node at {address}, with the link {link}; put those back in {}",
                self.folder.settings().display()
            ));
        }
        if let Err(error) = update_client_folder(self.folder, &self.seen) {
            tracing::warn!(%error, "the client folder is not up to date");
            progress.held_up(error);
        }
        Next::OnEvent
    }

    async fn event(&mut self) -> Next<anyhow::Error> {
        match self.catalog.site().wait_for(|now| now.nodes != self.seen.nodes).await {
            Ok(_) => Next::AtOnce,
            Err(error) => Next::End(error.into()),
        }
    }
}

/// Adds the site's nodes to `site.toml`, so that clients find the site with this node gone, and drops detached ones.
fn update_client_folder(folder: &NodeFolder, site: &Site) -> Result<(), ConfigError> {
    let (before, addresses) = (SiteFile::load(&folder.client())?.nodes, site.addresses());
    let stays = |node: &&String| addresses.contains(node) || !site.detached.values().any(|gone| gone == *node);
    let new = addresses.iter().filter(|address| !before.contains(address));
    let nodes: Vec<_> = before.iter().filter(stays).chain(new).cloned().collect();
    if nodes == before { Ok(()) } else { SiteFile { nodes }.save(&folder.client()) }
}
