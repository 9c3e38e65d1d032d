//! `volume create` and `reset-brick`. Everything is checked before the first folder is touched.

use anyhow::{Result, bail, ensure};
use shardvol_format::VolumeId;
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::{CreateVolume, GetSite, Redundancy, Volume};

use super::bricks::{Words, check_spread, claim, own_brick, site_and_volume, with_claims};
use crate::cli::{Globals, Usage};

pub async fn create(globals: &Globals, name: &str, words: Words) -> Result<()> {
    let (site, asked) = (globals.site()?, words.redundancy(words.bricks.len())?);
    let Redundancy { replica, code } = asked.unwrap_or(Redundancy { replica: 1, code: None });
    let info = site.call(&GetSite {}).await?;
    let bricks = words.bricks(&info.nodes).await;
    let volume = Volume { id: VolumeId::random(), name: name.to_owned(), replica, code, bricks, ..Volume::default() };
    info.check_new(&volume)?;
    check_spread(&volume, &volume.bricks, &info, words.has("force"))?;
    let enter = async |bricks| site.propose(CreateVolume { volume: Volume { bricks, ..volume.clone() } }).await;
    with_claims(&site, &volume, volume.bricks.clone(), enter).await
}

/// Claims an empty folder again for the brick that was there. Its node then finds it, and heals it.
pub async fn reset_brick(globals: &Globals, name: &str, words: &[String]) -> Result<()> {
    if words.iter().any(|word| word == "start") {
        bail!(Usage("there is no `start`: unmount the old disk, mount the new one, and run `commit`".to_owned()));
    }
    let mut words = Words::parse(words, &["commit", "force"])?;
    words.bricks.dedup();
    if words.bricks.len() != 1 || !words.has("commit") {
        bail!(Usage("name one brick, and then `commit`; a brick keeps its node and its path".to_owned()));
    }
    let site = globals.site()?;
    let (info, volume) = site_and_volume(&site, name).await?;
    let brick = own_brick(&volume, &words.bricks(&info.nodes).await[0])?;
    ensure!(volume.pool_of(brick.id).1.width() > 1, "volume {name} has no other replica to fill the brick from");
    match claim(&site, &volume, &mut [brick.clone()], false).await {
        Err(error) if matches!(error.downcast_ref(), Some(BrickError::Claimed { .. })) => bail!(
            "{} is already a brick; only a new, empty disk needs a reset, and `volume heal {name} full` checks this one",
            brick.path
        ),
        outcome => outcome,
    }
}
