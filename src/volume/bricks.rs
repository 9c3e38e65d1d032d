//! Bricks on a command line, and their folders. A failure after a folder has been claimed takes the claim back.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use shardvol_wire::brick::{Claim, Label, Unclaim};
use shardvol_wire::catalog::{Brick, CatalogClient, CatalogError, GetSite, Node, SiteInfo, Volume};
use shardvol_wire::config::{parse_address, resolve};
use shardvol_wire::{BrickId, Network};

use crate::cli::{Usage, unknown};

/// What follows the volume's name in a command that takes bricks.
#[derive(Default)]
pub struct Words {
    pub replica: Option<usize>,
    /// Each with its node's address.
    pub bricks: Vec<(String, String)>,
    pub keywords: Vec<&'static str>,
}

impl Words {
    /// `known` are the command's keywords. Of those, `replica` and `transport` take a value.
    pub fn parse(words: &[String], known: &[&'static str]) -> Result<Self, Usage> {
        let (mut parsed, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            match (known.iter().find(|known| *known == word), word.split_once(":/")) {
                (_, Some((host, path))) => {
                    let address = parse_address(host, Network::Site).map_err(|error| Usage(error.to_string()))?;
                    let path: PathBuf = Path::new("/").join(path).components().collect();
                    parsed.bricks.push((address, path.display().to_string()));
                }
                (Some(&"replica"), _) => {
                    let count = words.next().and_then(|count| count.parse().ok());
                    parsed.replica =
                        Some(count.ok_or_else(|| Usage("`replica` needs a count, as in `replica 3`".to_owned()))?);
                }
                // Gluster's scripts name it, and there is nothing to choose.
                (Some(&"transport"), _) => drop(words.next()),
                (Some(keyword), _) => parsed.keywords.push(keyword),
                (None, None) => return Err(unknown(word, &[&["HOST:/PATH"], known].concat(), "a brick or a keyword")),
            }
        }
        Ok(parsed)
    }

    pub fn has(&self, keyword: &str) -> bool {
        self.keywords.contains(&keyword)
    }

    /// The bricks, as new ones.
    pub async fn bricks(&self, nodes: &[Node]) -> Vec<Brick> {
        let mut bricks = Vec::new();
        for (address, path) in self.bricks.iter().cloned() {
            let node = in_pool(address, nodes).await;
            bricks.push(Brick { id: BrickId::random(), node, path, capacity: 0, full: false, down: false });
        }
        bricks
    }
}

/// The address by which the pool knows the node that `address` leads to.
pub async fn in_pool(address: String, nodes: &[Node]) -> String {
    if !nodes.iter().any(|node| node.address == address)
        && let Ok(socket) = resolve(&address).await
    {
        for node in nodes {
            if resolve(&node.address).await.is_ok_and(|other| other == socket) {
                return node.address.clone();
            }
        }
    }
    address
}

pub async fn site_and_volume(site: &CatalogClient, name: &str) -> Result<(SiteInfo, Volume)> {
    let info = site.call(&GetSite {}).await?;
    let volume = info.volumes.iter().find(|volume| volume.name == name).cloned();
    Ok((info, volume.ok_or_else(|| CatalogError::NoVolume { name: name.to_owned() })?))
}

/// The volume's brick at the place of `named`.
pub fn own_brick<'a>(volume: &'a Volume, named: &Brick) -> Result<&'a Brick> {
    let found = volume.bricks.iter().find(|brick| brick.node == named.node && brick.path == named.path);
    found.with_context(|| format!("{named} is not a brick of volume {}", volume.name))
}

/// Labels the folders, and learns their capacities.
pub async fn claim(site: &CatalogClient, volume: &Volume, bricks: &mut [Brick], dry_run: bool) -> Result<()> {
    for brick in bricks {
        let label = Label { brick: brick.id, volume: volume.id, volume_name: volume.name.clone() };
        let space = site.dialer().call(&brick.node, &Claim { path: brick.path.clone(), label, dry_run }).await;
        brick.capacity = space.with_context(|| format!("brick {brick}"))?.total;
    }
    Ok(())
}

/// Claims the folders of new bricks, all or none, for `enter` to put them into the catalog.
pub async fn with_claims<T>(
    site: &CatalogClient,
    volume: &Volume,
    mut bricks: Vec<Brick>,
    enter: impl AsyncFnOnce(Vec<Brick>) -> Result<T, CatalogError>,
) -> Result<T> {
    claim(site, volume, &mut bricks, true).await?;
    let outcome = match claim(site, volume, &mut bricks, false).await {
        Ok(()) => match enter(bricks.clone()).await {
            Err(error) if error.is_transient() => {
                return Err(error)
                    .context("the bricks may yet appear, so their folders stay claimed; see `shardvol volume info`");
            }
            outcome => outcome.map_err(Into::into),
        },
        Err(error) => Err(error),
    };
    for Brick { id: brick, node, path, .. } in bricks.into_iter().filter(|_| outcome.is_err()) {
        let _never_claimed = site.dialer().call(&node, &Unclaim { path, brick }).await;
    }
    outcome
}
