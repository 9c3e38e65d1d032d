//! `add-brick`, `remove-brick`, `replace-brick` and `rebalance`. They change the layout, and the leader moves the shards.

use anyhow::{Result, bail};
use shardvol_format::catalog::{
    Brick, CatalogError, ChangeLayout, DEFAULT_POOL, LayoutChange, LayoutError, Redundancy, Retired, SiteInfo,
    TaskKind, Volume,
};
use shardvol_format::{BrickId, RequestId};
use shardvol_site::CatalogClient;

use super::bricks::{Words, check_spread, own_brick, site_and_volume, with_claims};
use super::task::Progress;
use crate::cli::{Globals, Usage, keyword};
use crate::output::xml::Element;

const REMOVE_USAGE: &str = "name the bricks, and then one of start, status, stop, commit and force";

/// A volume as it is before a change.
struct Layout {
    site: CatalogClient,
    info: SiteInfo,
    volume: Volume,
}

impl Layout {
    async fn of(globals: &Globals, name: &str) -> Result<Self> {
        let site = globals.site()?;
        let (info, volume) = site_and_volume(&site, name).await?;
        Ok(Self { site, info, volume })
    }

    async fn change(&self, change: LayoutChange, dry_run: bool) -> Result<Volume, CatalogError> {
        self.site.propose(ChangeLayout { name: self.volume.name.clone(), change, dry_run }).await
    }

    /// Makes a change that brings new bricks, and touches their folders only if the catalog would take it.
    async fn bring(&self, new: Vec<Brick>, force: bool, change: impl Fn(Vec<Brick>) -> LayoutChange) -> Result<Volume> {
        check_spread(&self.change(change(new.clone()), true).await?, &new, &self.info, force)?;
        with_claims(&self.site, &self.volume, new, async |new| self.change(change(new), false).await).await
    }

    async fn progress(&self, is_asked_for: impl Fn(&TaskKind) -> bool) -> Result<Option<Progress>> {
        Ok(Progress::of(&self.site, &self.volume).await?.filter(|progress| is_asked_for(&progress.task.kind)))
    }
}

fn tell_of_retired(volume: &Volume) {
    for Retired { brick, is_given_up, .. } in &volume.retired {
        if *is_given_up {
            eprintln!("{brick} is down. Unless it returns, what only such bricks have is lost.");
        } else {
            eprintln!("Keep {brick} running while `shardvol volume info {}` lists it as leaving.", volume.name);
        }
    }
}

pub async fn add(globals: &Globals, name: &str, words: &[String]) -> Result<String> {
    let words = Words::parse(words, &["pool", "replica", "disperse", "disperse-data", "redundancy", "force"])?;
    let layout = Layout::of(globals, name).await?;
    let (pool, volume) = (words.pool.as_deref().unwrap_or(DEFAULT_POOL), &layout.volume);
    let (own, new) = (volume.pool(pool), words.bricks(&layout.info.nodes).await);
    let asked = words.redundancy(own.map_or(new.len(), Redundancy::width))?;
    let redundancy = asked.or(own).unwrap_or(volume.redundancy());
    let change = |bricks| match (pool, redundancy.code) {
        (DEFAULT_POOL, None) => LayoutChange::Add { bricks, replica: redundancy.replica },
        _ => LayoutChange::Extend { pool: pool.to_owned(), redundancy, bricks },
    };
    layout.bring(new, words.has("force"), change).await?;
    Ok("volume add-brick: success".to_owned())
}

pub async fn replace(globals: &Globals, name: &str, words: &[String]) -> Result<String> {
    let words = Words::parse(words, &["commit", "force"])?;
    if words.bricks.len() != 2 || !words.has("commit") {
        bail!(Usage("name the old brick and the new one, and then `commit force`".to_owned()));
    }
    let layout = Layout::of(globals, name).await?;
    let mut new = words.bricks(&layout.info.nodes).await;
    let old = own_brick(&layout.volume, &new.remove(0))?.id;
    let change = |mut new: Vec<Brick>| LayoutChange::Replace { old, new: new.remove(0) };
    tell_of_retired(&layout.bring(new, words.has("force"), change).await?);
    Ok("volume replace-brick: success: replace-brick commit force operation successful".to_owned())
}

pub async fn remove(globals: &Globals, name: &str, words: &[String]) -> Result<String> {
    let words = Words::parse(words, &["replica", "start", "status", "stop", "commit", "force"])?;
    let (&[action], [_, ..]) = (&words.keywords[..], &words.bricks[..]) else { bail!(Usage(REMOVE_USAGE.to_owned())) };
    let layout = Layout::of(globals, name).await?;
    let (named, volume) = (words.bricks(&layout.info.nodes).await, &layout.volume);
    let mut bricks = named.iter().map(|named| Ok(own_brick(volume, named)?.id)).collect::<Result<Vec<BrickId>>>()?;
    bricks.sort_unstable();
    let (replica, task, kind) =
        (words.replica.unwrap_or(volume.replica), RequestId::random(), TaskKind::Removal(bricks.clone()));
    let element = Element::new("volRemoveBrick");
    if replica != volume.replica && action != "force" {
        bail!(Usage(
            "a change of the replica count has no `start` or `commit`; end the command with `force`".to_owned()
        ));
    }
    let text = match action {
        "start" => {
            layout.change(LayoutChange::Drain { task, bricks }, false).await?;
            let text = format!("volume remove-brick start: success\nID: {task}");
            return Ok(if globals.xml { element.field("task-id", task).document() } else { text });
        }
        "status" | "stop" => {
            if action == "stop" {
                layout.change(LayoutChange::StopDrain { bricks }, false).await?;
            }
            let progress = layout.progress(|found| *found == kind).await?.ok_or(LayoutError::NoRemoval)?;
            return Ok(progress.report(globals, element));
        }
        "commit" => {
            layout.change(LayoutChange::Commit { bricks }, false).await?;
            "volume remove-brick commit: success"
        }
        _ => {
            let change = LayoutChange::Retire { bricks, replica };
            layout.change(change.clone(), true).await?;
            let is_plain = volume.code.is_none() && volume.pools.is_empty();
            let count = if is_plain { format!(", which will have replica {replica}") } else { String::new() };
            globals.confirm(&format!("The bricks will leave volume {name}{count}."))?;
            tell_of_retired(&layout.change(change, false).await?);
            "volume remove-brick commit force: success"
        }
    };
    Ok(if globals.xml { element.document() } else { text.to_owned() })
}

pub async fn rebalance(globals: &Globals, name: &str, words: &[String]) -> Result<String> {
    let known = ["start", "status", "stop", "fix-layout", "force"];
    let words = words.iter().map(|word| keyword(word, &known, "a rebalance command")).collect::<Result<Vec<_>, _>>()?;
    let task = RequestId::random();
    // With Gluster's number for each.
    let (change, operation) = match words[..] {
        ["start"] | ["start", "force"] => (Some(LayoutChange::Rebalance { task, fix_layout: false }), 1),
        ["stop"] => (Some(LayoutChange::StopRebalance), 2),
        ["status"] => (None, 3),
        ["fix-layout", "start"] => (Some(LayoutChange::Rebalance { task, fix_layout: true }), 4),
        _ => {
            bail!(Usage("write `volume rebalance VOL`, and then start, status, stop or `fix-layout start`".to_owned()))
        }
    };
    let (layout, element) = (Layout::of(globals, name).await?, Element::new("volRebalance").field("op", operation));
    if let Some(change) = change {
        layout.change(change, false).await?;
    }
    let success = format!("volume rebalance: {name}: success");
    if words.contains(&"start") {
        let text = format!(
            "{success}: Rebalance on {name} has been started successfully. Use rebalance status command to check \
            status of the rebalance process.\nID: {task}"
        );
        return Ok(if globals.xml { element.field("task-id", task).document() } else { text });
    }
    let Some(progress) = layout.progress(|kind| !matches!(kind, TaskKind::Removal(_))).await? else {
        bail!("no rebalance has been started; run `shardvol volume rebalance {name} start`");
    };
    let report = progress.report(globals, element);
    Ok(if globals.xml || globals.json { report } else { format!("{report}\n{success}") })
}
