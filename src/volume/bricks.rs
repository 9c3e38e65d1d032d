//! Bricks on a command line, and their folders. A failure after a folder has been claimed takes the claim back.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use shardvol_format::address::parse_address;
use shardvol_format::brick::{Claim, Ownership, Unclaim};
use shardvol_format::catalog::{Brick, CatalogError, GetSite, Node, Redundancy, SiteInfo, Volume};
use shardvol_format::{BrickId, Code, Network};
use shardvol_net::resolve;
use shardvol_node::domains;
use shardvol_site::CatalogClient;

use crate::cli::{Usage, unknown};

/// What follows the volume's name in a command that takes bricks.
#[derive(Default)]
pub struct Words {
    pub pool: Option<String>,
    pub replica: Option<usize>,
    disperse: Option<usize>,
    data: Option<usize>,
    redundancy: Option<usize>,
    /// Each with its node's address.
    pub bricks: Vec<(String, String)>,
    pub keywords: Vec<&'static str>,
}

fn count(keyword: &str, value: Option<&String>) -> Result<usize, Usage> {
    let example = if keyword == "redundancy" { 2 } else { 3 };
    let count = value.and_then(|count| count.parse::<u16>().ok()).map(usize::from);
    count.ok_or_else(|| Usage(format!("`{keyword}` needs a count, as in `{keyword} {example}`")))
}

impl Words {
    /// `known` are the command's keywords. Of those, `pool`, `transport` and the counts take a value.
    pub fn parse(words: &[String], known: &[&'static str]) -> Result<Self, Usage> {
        let (mut parsed, mut words) = (Self::default(), words.iter().peekable());
        while let Some(word) = words.next() {
            match (known.iter().find(|known| *known == word), word.split_once(":/")) {
                (_, Some((host, path))) => {
                    let address = parse_address(host, Network::Site).map_err(|error| Usage(error.to_string()))?;
                    let path: PathBuf = Path::new("/").join(path).components().collect();
                    parsed.bricks.push((address, path.display().to_string()));
                }
                (Some(&"pool"), _) => {
                    let name = words.next().filter(|name| !name.contains(":/") && !known.contains(&name.as_str()));
                    parsed.pool =
                        Some(name.ok_or_else(|| Usage("`pool` needs a name, as in `pool flash`".to_owned()))?.clone());
                }
                (Some(&"replica"), _) => parsed.replica = Some(count(word, words.next())?),
                (Some(&"redundancy"), _) => parsed.redundancy = Some(count(word, words.next())?),
                (Some(&"disperse-data"), _) => parsed.data = Some(count(word, words.next())?),
                (Some(&"disperse"), _) => {
                    parsed.keywords.push("disperse");
                    let given =
                        words.next_if(|next| next.starts_with(|c: char| c.is_ascii_digit()) && !next.contains(':'));
                    parsed.disperse = given.map(|given| count(word, Some(given))).transpose()?;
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

    /// What the counts ask for, if there are any. `disperse` with no count is over `width` bricks.
    pub fn redundancy(&self, width: usize) -> Result<Option<Redundancy>> {
        let code = self.code(width)?;
        Ok(self.replica.or(code.map(Code::replicas)).map(|replica| Redundancy { replica, code }))
    }

    /// As in Gluster, the redundancy is by default the one that leaves a power of two for data, or else 1.
    fn code(&self, width: usize) -> Result<Option<Code>> {
        if !self.has("disperse") && self.data.or(self.redundancy).is_none() {
            return Ok(None);
        }
        let sum = self.data.zip(self.redundancy).map(|(data, redundancy)| data + redundancy);
        let width = self.disperse.or(sum).unwrap_or(width);
        let usual = (1..width.div_ceil(2)).find(|redundancy| (width - redundancy).is_power_of_two()).unwrap_or(1);
        let redundancy = self.redundancy.or(self.data.map(|data| width.saturating_sub(data))).unwrap_or(usual);
        if sum.is_some_and(|sum| sum != width) {
            bail!(Usage(format!("`disperse-data` and `redundancy` must add up to the {width} of `disperse`")));
        }
        Ok(Some(Code::new(width, redundancy)?))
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

/// Fails if `new` bricks are needlessly close together, and tells what else there is to say of them.
pub fn check_spread(volume: &Volume, new: &[Brick], site: &SiteInfo, force: bool) -> Result<()> {
    for note in domains::check(volume, new, &site.domains, force)? {
        eprintln!("{note}");
    }
    Ok(())
}

/// Labels the folders, and learns their capacities.
pub async fn claim(site: &CatalogClient, volume: &Volume, bricks: &mut [Brick], dry_run: bool) -> Result<()> {
    for brick in bricks {
        let label = Ownership { brick: brick.id, volume: volume.id, volume_name: volume.name.clone() };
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
