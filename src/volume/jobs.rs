//! `volume status VOL jobs`: the background jobs of all nodes, in one listing.
//!
//! Each node is asked about itself, and all at once. One that is down or runs an older release is only noted.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use futures::future;
use serde_json::{Value, json};
use shardvol_format::Network;
use shardvol_format::address::short_address;
use shardvol_format::catalog::{CatalogError, GetSite, Volume};
use shardvol_format::sent::jobs::{JobState, JobStatus, ListJobs, Scope};
use shardvol_georep::admin::{FindSessions, Selection};
use shardvol_net::Dialer;
use shardvol_site::CatalogClient;
use shardvol_site::releases::{PATIENCE, if_known};
use tokio::time::timeout;

use crate::cli::{Globals, Usage};
use crate::output::{self, plain};

/// What came of asking a node.
enum Answer {
    Jobs(Vec<JobStatus>),
    /// Its release does not know the call.
    Unsupported,
    Unreachable,
}

/// The names of the volumes, bricks and sessions that were asked about.
type Names = BTreeMap<Scope, String>;

/// With a volume's name, it leaves out the jobs that are only for others.
pub async fn show(globals: &Globals, name: Option<&str>) -> Result<String> {
    if globals.xml {
        bail!(Usage("`jobs` has no XML; use --json".to_owned()));
    }
    let site = globals.site()?;
    let mut info = site.call(&GetSite {}).await?;
    let names = names(&site, &info.volumes, name).await?;
    info.nodes.sort_by(|a, b| a.address.cmp(&b.address));
    let mut answers = future::join_all(info.nodes.iter().map(|node| ask(site.dialer(), &node.address))).await;
    for answer in &mut answers {
        if let Answer::Jobs(jobs) = answer {
            jobs.retain(|job| name.is_none() || job.scope == Scope::Node || names.contains_key(&job.scope));
        }
    }
    let nodes = info.nodes.iter().map(|node| node.address.as_str()).zip(&answers);
    if globals.json {
        return Ok(output::json(nodes.map(|(address, answer)| as_json(address, answer, &names))));
    }
    Ok(describe(nodes, &names))
}

async fn ask(dialer: &Dialer, address: &str) -> Answer {
    match timeout(PATIENCE, dialer.call(address, &ListJobs)).await.map(if_known) {
        Ok(Ok(Some(jobs))) => Answer::Jobs(jobs),
        Ok(Ok(None)) => Answer::Unsupported,
        Ok(Err(_)) | Err(_) => Answer::Unreachable,
    }
}

async fn names(site: &CatalogClient, volumes: &[Volume], name: Option<&str>) -> Result<Names> {
    let mut volumes = Vec::from_iter(volumes);
    if let Some(name) = name {
        let Some(asked) = volumes.iter().copied().find(|volume| volume.name == name) else {
            bail!(CatalogError::NoVolume { name: name.to_owned() });
        };
        // The jobs of a clone's bricks and moves are those of the volume whose bricks it shares.
        volumes.retain(|volume| volume.id == asked.id || Some(volume.id) == asked.host);
    }
    let mut names = Names::new();
    for volume in volumes {
        names.insert(Scope::Volume(volume.id), volume.name.clone());
        names.extend(volume.all_bricks().map(|brick| (Scope::Brick(brick.id), brick.path.clone())));
    }
    let selection = Selection { volume: name.map(str::to_owned), remote: None };
    for (volume, session) in site.call(&FindSessions(selection)).await? {
        names.insert(Scope::Session(session.id), format!("{volume} {}", session.peer.named));
    }
    Ok(names)
}

/// The kind of thing that a job is for, and which one. What has come or gone since the leader answered has only its id.
fn subject(scope: Scope, names: &Names) -> (&'static str, Option<String>) {
    let (kind, id) = match scope {
        Scope::Node => return ("node", None),
        Scope::Volume(id) => ("volume", id.to_string()),
        Scope::Brick(id) => ("brick", id.to_string()),
        Scope::Session(id) => ("session", id.to_string()),
    };
    (kind, Some(names.get(&scope).cloned().unwrap_or(id)))
}

fn describe<'a>(nodes: impl Iterator<Item = (&'a str, &'a Answer)>, names: &Names) -> String {
    let mut rows = Vec::new();
    let mut notes = Vec::new();
    for (address, answer) in nodes {
        let node = short_address(address, Network::Site);
        match answer {
            Answer::Jobs(jobs) => rows.extend(jobs.iter().map(|job| row(node, job, names))),
            Answer::Unsupported => notes.push(format!("{node} runs a release that does not list its jobs.")),
            Answer::Unreachable => notes.push(format!("{node} does not answer.")),
        }
    }
    // An error may be long, so it comes last.
    let table = output::table(&["NODE", "JOB", "FOR", "UNITS", "STATE"], &rows);
    if notes.is_empty() { table } else { format!("{table}\n\n{}", notes.join("\n")) }
}

fn row(node: &str, job: &JobStatus, names: &Names) -> Vec<String> {
    let subject = match subject(job.scope, names) {
        (kind, Some(name)) => format!("{kind} {name}"),
        (kind, None) => kind.to_owned(),
    };
    let state = match &job.state {
        JobState::Working => "working".to_owned(),
        JobState::Idle => "idle".to_owned(),
        JobState::HeldUp(error) => format!("held up: {}", plain(error)),
    };
    vec![node.to_owned(), plain(&job.name), plain(&subject), job.units.to_string(), state]
}

fn as_json(address: &str, answer: &Answer, names: &Names) -> Value {
    let (word, jobs) = match answer {
        Answer::Jobs(jobs) => ("listed", &jobs[..]),
        Answer::Unsupported => ("unsupported", &[][..]),
        Answer::Unreachable => ("unreachable", &[][..]),
    };
    let job = |job: &JobStatus| {
        let (scope, subject) = subject(job.scope, names);
        let (state, error) = match &job.state {
            JobState::Working => ("working", None),
            JobState::Idle => ("idle", None),
            JobState::HeldUp(error) => ("held_up", Some(error)),
        };
        json!({ "name": job.name, "scope": scope, "for": subject, "state": state, "error": error, "units": job.units })
    };
    json!({ "node": address, "answer": word, "jobs": Value::from_iter(jobs.iter().map(job)) })
}
