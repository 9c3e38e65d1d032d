//! `volume create` and `reset-brick`. Everything is checked before the first folder is touched, and a failure after
//! that takes the claims back.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use shardvol_wire::brick::{BrickError, Claim, Label, Unclaim};
use shardvol_wire::catalog::{Brick, CatalogClient, CatalogError, CreateVolume, GetSite, Node, Volume};
use shardvol_wire::config::{parse_address, resolve};
use shardvol_wire::{BrickId, Network, VolumeId};

use crate::cli::{Globals, Usage, unknown};

pub struct Layout {
    replica: usize,
    /// Each with its node's address.
    bricks: Vec<(String, String)>,
    force: bool,
}

impl Layout {
    pub fn parse(words: &[String]) -> Result<Self, Usage> {
        let (mut layout, mut words) = (Self { replica: 1, bricks: Vec::new(), force: false }, words.iter());
        while let Some(word) = words.next() {
            match (word.as_str(), word.split_once(":/")) {
                (_, Some((host, path))) => {
                    let address = parse_address(host, Network::Site).map_err(|error| Usage(error.to_string()))?;
                    let path: PathBuf = Path::new("/").join(path).components().collect();
                    layout.bricks.push((address, path.display().to_string()));
                }
                ("replica", _) => {
                    let count = words.next().and_then(|count| count.parse().ok());
                    layout.replica =
                        count.ok_or_else(|| Usage("`replica` needs a count, as in `replica 3`".to_owned()))?;
                }
                // Gluster's scripts name it, and there is nothing to choose.
                ("transport", _) => drop(words.next()),
                ("force", _) => layout.force = true,
                _ => {
                    return Err(unknown(
                        word,
                        &["HOST:/PATH", "replica", "transport", "force"],
                        "a brick or a keyword",
                    ));
                }
            }
        }
        Ok(layout)
    }
}

/// The address by which the pool knows the node that `address` leads to.
async fn in_pool(address: String, nodes: &[Node]) -> String {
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

pub async fn create(globals: &Globals, name: &str, Layout { replica, bricks: named, force }: Layout) -> Result<()> {
    let site = globals.site()?;
    let (info, mut bricks) = (site.call(&GetSite {}).await?, Vec::new());
    for (address, path) in named {
        bricks.push(Brick {
            id: BrickId::random(),
            node: in_pool(address, &info.nodes).await,
            path,
            capacity: 0,
            full: false,
            down: false,
        });
    }
    let mut volume = Volume { id: VolumeId::random(), name: name.to_owned(), replica, bricks, ..Volume::default() };
    info.check_new(&volume)?;
    let is_spread = |set: &[Brick]| BTreeSet::from_iter(set.iter().map(|brick| &brick.node)).len() == set.len();
    ensure!(
        force || volume.replica_sets().all(is_spread),
        "a replica set has two bricks on one node, which would lose both at once; reorder the bricks, or add `force`"
    );

    if replica == 2 {
        eprintln!("Replica 2 takes writes only while both bricks are up. Replica 3 goes on with one down.");
    }

    claim(&site, &mut volume, true).await?;
    let outcome = match claim(&site, &mut volume, false).await {
        Ok(()) => match site.propose(CreateVolume { volume: volume.clone() }).await {
            Err(error) if error.is_transient() => {
                return Err(error)
                    .context("the volume may yet appear, so its folders stay claimed; see `shardvol volume info`");
            }
            outcome => outcome.map_err(Into::into),
        },
        failed => failed,
    };
    for brick in volume.bricks.iter().filter(|_| outcome.is_err()) {
        let _never_claimed =
            site.dialer().call(&brick.node, &Unclaim { path: brick.path.clone(), brick: brick.id }).await;
    }
    outcome
}

async fn claim(site: &CatalogClient, volume: &mut Volume, dry_run: bool) -> Result<()> {
    for brick in &mut volume.bricks {
        let label = Label { brick: brick.id, volume: volume.id, volume_name: volume.name.clone() };
        let space = site.dialer().call(&brick.node, &Claim { path: brick.path.clone(), label, dry_run }).await;
        brick.capacity = space.with_context(|| format!("brick {brick}"))?.total;
    }
    Ok(())
}

/// Claims an empty folder again for the brick that was there. Its node then finds it, and heals it.
pub async fn reset_brick(globals: &Globals, name: &str, words: &[String]) -> Result<()> {
    let (others, bricks): (Vec<_>, Vec<_>) = words.iter().cloned().partition(|word| !word.contains(":/"));
    match others.iter().find(|word| !["commit", "force"].contains(&word.as_str())) {
        Some(word) if word == "start" => {
            bail!(Usage("there is no `start`: unmount the old disk, mount the new one, and run `commit`".to_owned()))
        }
        Some(word) => bail!(unknown(word, &["HOST:/PATH", "commit", "force"], "a brick or a keyword")),
        None => {}
    }
    let mut named = Layout::parse(&bricks)?.bricks;
    named.dedup();
    let ([(address, path)], true) = (&named[..], others.iter().any(|word| word == "commit")) else {
        bail!(Usage("name one brick, and then `commit`; a brick keeps its node and its path".to_owned()));
    };
    let site = globals.site()?;
    let info = site.call(&GetSite {}).await?;
    let node = in_pool(address.clone(), &info.nodes).await;
    let volume = info.volumes.into_iter().find(|volume| volume.name == name);
    let mut volume = volume.ok_or_else(|| CatalogError::NoVolume { name: name.to_owned() })?;
    volume.bricks.retain(|brick| brick.node == node && brick.path == *path);
    ensure!(!volume.bricks.is_empty(), "{} is not a brick of volume {name}", bricks[0]);
    ensure!(volume.replica > 1, "volume {name} has no other replica to fill the brick from");
    match claim(&site, &mut volume, false).await {
        Err(error) if matches!(error.downcast_ref(), Some(BrickError::Claimed { .. })) => {
            bail!(
                "{path} is already a brick; only a new, empty disk needs a reset, and `volume heal {name} full` checks this one"
            )
        }
        outcome => outcome,
    }
}
