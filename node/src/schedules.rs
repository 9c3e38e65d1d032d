//! Takes the snapshots that are due, between their hooks, on the node that leads.
//!
//! A run is logged before its first hook. So if the node dies with a guest frozen, the next leader
//! runs the second one.

use std::convert::Infallible;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use shardvol_catalog::Leader;
use shardvol_format::Timestamp;
use shardvol_format::catalog::{RunSchedule, Schedule, Snapshot, Volume, stamped};
use shardvol_task::{Job, Next, Progress};

use crate::explain;

const TICK: Duration = Duration::from_secs(1);
const HOOK_PATIENCE: Duration = Duration::from_secs(60);

/// A unit is one look at all schedules, with the runs that are due.
pub struct Schedules<'a> {
    pub leader: &'a Leader,
    pub hooks: &'a Path,
}

impl Job for Schedules<'_> {
    const NAME: &'static str = "schedules";
    type End = Infallible;

    fn first(&self) -> Next<Infallible> {
        Next::After(TICK)
    }

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        let site = self.leader.site();
        for state in site.volumes.values() {
            let volume = &state.volume;
            for (name, schedule) in &state.schedules {
                if (is_due(volume, schedule, Timestamp::now()) || schedule.is_running)
                    && let Err(error) = run(self.leader, self.hooks, volume, name, schedule).await
                {
                    let cause = explain(&error);
                    tracing::warn!(volume = volume.name, schedule = name, "a scheduled snapshot has failed: {cause}");
                    progress.held_up(cause);
                }
            }
        }
        Next::After(TICK)
    }
}

/// A schedule runs once in each of its periods, which are counted from the epoch.
fn is_due(volume: &Volume, schedule: &Schedule, now: Timestamp) -> bool {
    let period = |time: Timestamp| time.seconds / schedule.every.as_secs().max(1) as i64;
    volume.started && volume.primary.is_none() && schedule.last_run.map(period) != Some(period(now))
}

async fn run(leader: &Leader, hooks: &Path, volume: &Volume, name: &str, schedule: &Schedule) -> Result<()> {
    let snapshot = Snapshot { schedule: Some(name.to_owned()), ..Snapshot::new(stamped(name, Timestamp::now())) };
    let log = |is_running, failure| {
        leader.propose(RunSchedule { volume: volume.id, name: name.to_owned(), is_running, failure })
    };
    let hook = async |hook: &Option<String>| match hook {
        Some(hook) => run_hook(&hooks.join(hook), volume, &snapshot)
            .await
            .with_context(|| format!("the hook {}", hooks.join(hook).display())),
        None => Ok(()),
    };
    let taken = if schedule.is_running {
        Err(anyhow::anyhow!("the leader changed during the run"))
    } else {
        log(true, None).await?;
        async {
            hook(&schedule.before).await?;
            Ok(leader.take_snapshot(volume.id, snapshot.clone()).await?)
        }
        .await
    };
    let outcome = taken.and(hook(&schedule.after).await);
    log(false, outcome.as_ref().err().map(explain)).await?;
    outcome
}

async fn run_hook(path: &Path, volume: &Volume, snapshot: &Snapshot) -> Result<()> {
    let mut command = tokio::process::Command::new(path);
    command
        .env("SHARDVOL_VOLUME", &volume.name)
        .env("SHARDVOL_SNAPSHOT", &snapshot.name)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .kill_on_drop(true);
    let status =
        tokio::time::timeout(HOOK_PATIENCE, command.status()).await.ok().context("it took more than a minute")??;
    ensure!(status.success(), "it ended with {status}");
    Ok(())
}
