//! `volume changelog`: says where a brick's changelog is, or moves it to another disk.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use shardvol_format::brick::{FindChangelog, MoveChangelog};
use tokio::time::{Instant, sleep};

use super::bricks::{Words, own_brick, site_and_volume};
use crate::cli::{Globals, Usage};

/// Long enough to copy some gigabytes.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub async fn run(globals: &Globals, name: &str, words: &[String]) -> Result<String> {
    let (named, to) = match words {
        [brick] => (brick, None),
        [brick, to] if to == "default" => (brick, Some(None)),
        [brick, to] if to.starts_with('/') => (brick, Some(Some(to.clone()))),
        _ => bail!(Usage("name a brick, and then an absolute path on its node, or `default`".to_owned())),
    };
    let (named, site) = (Words::parse(std::slice::from_ref(named), &[])?, globals.site()?);
    let (info, volume) = site_and_volume(&site, name).await?;
    let own = own_brick(&volume, &named.bricks(&info.nodes).await[0])?;
    let (brick, path, deadline) = (own.id, || own.path.clone(), Instant::now() + PATIENCE);
    let wanted = match to {
        Some(to) => Some(site.dialer().call(&own.node, &MoveChangelog { brick, path: path(), to }).await?),
        None => None,
    };
    loop {
        let (place, is_moving) = site.dialer().call(&own.node, &FindChangelog { brick, path: path() }).await?;
        match &wanted {
            None if globals.json => return Ok(format!("{:#}", serde_json::json!({ "changelog": place }))),
            None => return Ok(place),
            Some(wanted) if !is_moving => {
                ensure!(place == *wanted, "it could not be copied, and stays at {place}; see the node's log");
                return Ok(format!("volume changelog: success: {place}"));
            }
            Some(_) => {
                ensure!(Instant::now() < deadline, "it moves once the brick is next opened; see `volume status`")
            }
        }
        sleep(POLL_INTERVAL).await;
    }
}
