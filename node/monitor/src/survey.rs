//! Gathers the facts of a report. Each question has a deadline, and what gets no answer stays unknown.

mod counts;

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::{join, join_all, join3};
use shardvol_format::address::short_address;
use shardvol_format::brick::{Ping, Space};
use shardvol_format::catalog::{Brick, BrickHealth, DEFAULT_POOL, Identify, Node, Redundancy, Volume};
use shardvol_format::sent::catalog::checks::{CatalogHealth, GetCatalogHealth};
use shardvol_format::sent::monitor::{End, Layout};
use shardvol_format::sent::releases::{Party, PartyKind, Release, Releases};
use shardvol_format::{BrickId, Network, OpVersion, Timestamp};
use shardvol_georep::SessionError;
use shardvol_georep::admin::SessionStatus;
use shardvol_net::Dialer;
use shardvol_site::releases::release_at;
use tokio::time::timeout;

pub(crate) use self::counts::Counts;
use crate::{
    BrickReport, CountsReport, NodeReport, Overview, Report, SessionReport, VolumeReport, upkeep, verdict, words,
};

/// As long as a handshake may take.
const PATIENCE: Duration = Duration::from_secs(2);
/// For a node that was silent last time, so that it does not hold up every report.
const BRIEF_CHANCE: Duration = Duration::from_millis(500);

pub(crate) fn node_name(address: &str) -> String {
    short_address(address, Network::Site).to_owned()
}

/// What one node says of itself.
struct Answer {
    report: NodeReport,
    release: Option<Release>,
    catalog: Option<CatalogHealth>,
}

/// What the nodes and bricks say of themselves. It needs no leader.
pub(crate) struct RollCall {
    nodes: Vec<Answer>,
    /// The room of each brick, or why it is offline.
    bricks: BTreeMap<BrickId, Result<Space, String>>,
}

impl RollCall {
    pub async fn take(dialer: &Dialer, layout: &Layout, last: Option<&Report>) -> Self {
        let patience = |address: &str| patience(address, last);
        let nodes = join_all(layout.nodes.iter().map(|node| ask_node(dialer, node, patience(&node.address))));
        let bricks: Vec<_> = layout.hosts().flat_map(Volume::all_bricks).collect();
        let bricks = join_all(bricks.into_iter().map(|brick| ping(dialer, brick, patience(&brick.node))));
        let (nodes, bricks) = join(nodes, bricks).await;
        Self { nodes, bricks: bricks.into_iter().collect() }
    }

    /// `counts` are the leader's, or say why there is none.
    pub fn report(self, layout: &Layout, counts: Result<Counts, String>) -> Overview {
        let (catalog_fault, counts) = (counts.as_ref().err().cloned(), counts.ok());
        let status = |at: usize| counts.as_ref()?.sessions[at].as_ref();
        let report = verdict::judge(Report {
            time: words::time(Timestamp::now()),
            leader: counts.as_ref().map(|counts| node_name(&counts.leader)),
            catalog_fault,
            volumes: layout.volumes.iter().map(|volume| self.volume(layout, volume, counts.as_ref())).collect(),
            sessions: layout.sessions.iter().enumerate().map(|(at, end)| session(end, status(at))).collect(),
            nodes: self.nodes.iter().map(|answer| answer.report.clone()).collect(),
            ..Report::default()
        });
        overview(report, counts.map(|counts| counts.releases).unwrap_or_default(), self.nodes)
    }

    fn volume(&self, layout: &Layout, volume: &Volume, counts: Option<&Counts>) -> VolumeReport {
        let host = layout.volumes.iter().find(|host| Some(host.id) == volume.host);
        let sets = volume.replica_sets().enumerate().filter(|_| volume.host.is_none());
        let named = |pool: &str| (pool != DEFAULT_POOL).then(|| pool.to_owned());
        let brick = |brick: &Brick, set| BrickReport {
            pool: named(volume.pool_of(brick.id).0),
            ..self.brick(brick, set, counts)
        };
        let bricks = sets.flat_map(|(set, bricks)| bricks.iter().map(move |own| brick(own, set)));
        let policies = layout.policies.iter().filter(|(host, _)| *host == volume.id);
        let asked = policies.filter_map(|(_, policy)| Some((&policy.pool, policy.redundancy?)));
        let others = volume.pools.iter().map(|(name, pool)| (name, pool.redundancy)).chain(asked);
        let other = |(pool, Redundancy { replica, code }): (&String, _)| CountsReport {
            pool: named(pool),
            replica,
            disperse: code,
        };
        let leaving = volume.retired.iter().filter(|_| volume.host.is_none());
        let counted = counts.and_then(|counts| counts.volumes.get(&volume.id));
        let report = VolumeReport {
            name: volume.name.clone(),
            started: volume.started,
            is_secondary: volume.primary.is_some(),
            clone_of: host.map(|host| host.name.clone()),
            replica: volume.replica,
            disperse: volume.code,
            other_counts: others.map(other).collect(),
            to_heal: counted.map(|counted| counted.bricks.iter().map(|health| health.to_heal).sum()),
            shards_without_copy: counted.map(|counted| counted.without_copy),
            files_recovering: counted.map(|counted| counted.recovering),
            bricks: bricks.collect(),
            leaving: leaving.map(|retired| self.brick(&retired.brick, 0, counts)).collect(),
            ..VolumeReport::default()
        };
        let room = |figure: fn(&BrickReport) -> Option<u64>| {
            let room = |(set, bricks): (&[BrickReport], &[Brick])| {
                Some(set.iter().filter_map(figure).min()?.saturating_mul(volume.pool_of(bricks[0].id).1.yield_of()))
            };
            report.sets().zip(volume.replica_sets()).filter_map(room).reduce(u64::saturating_add)
        };
        let (bytes_total, bytes_free) = (room(|brick| brick.bytes_total), room(|brick| brick.bytes_free));
        VolumeReport { bytes_total, bytes_free, ..report }
    }

    fn brick(&self, brick: &Brick, set: usize, counts: Option<&Counts>) -> BrickReport {
        // One for its volume, and one for each clone of that.
        let healths: Vec<&BrickHealth> = counts.map(|counts| counts.of_brick(brick.id)).unwrap_or_default();
        let reported_fault = healths.first().and_then(|health| health.pulse.as_ref()?.space.as_ref().err());
        let space = match (reported_fault, self.bricks[&brick.id].clone()) {
            (Some(fault), Err(_)) => Err(fault.to_string()),
            // A brick whose disk hangs still answers a ping.
            (_, Ok(_)) if brick.down && counts.is_some() => Err("it has not reported to the catalog lately".to_owned()),
            (_, pinged) => pinged,
        };
        BrickReport {
            name: brick.to_string(),
            node: node_name(&brick.node),
            set,
            pool: None,
            online: space.is_ok(),
            bytes_total: space.as_ref().ok().map(|space| space.total),
            bytes_free: space.as_ref().ok().map(|space| space.free),
            fault: space.err(),
            full: brick.full,
            to_heal: healths.iter().map(|health| health.to_heal).reduce(u64::saturating_add),
            scrub_errors: healths.first().map(|health| health.scrub.failed_shards.max(health.scrub.failed_before)),
        }
    }
}

/// Adds what the nodes say to the report of a leader that runs the first release.
pub(crate) async fn complete(dialer: &Dialer, report: Report, mut nodes: Vec<Node>) -> Overview {
    nodes.sort_by(|a, b| a.address.cmp(&b.address));
    let answers =
        join_all(nodes.iter().map(|node| ask_node(dialer, node, patience(&node.address, Some(&report))))).await;
    overview(report, Releases { op_version: Some(OpVersion::FIRST), ..Releases::default() }, answers)
}

/// `releases` has all parties but the nodes.
fn overview(report: Report, mut releases: Releases, nodes: Vec<Answer>) -> Overview {
    let party = |node: &Answer| Party { kind: PartyKind::Node, name: node.report.name.clone(), release: node.release };
    releases.parties.splice(0..0, nodes.iter().map(party));
    let catalogs = nodes.into_iter().filter_map(|node| Some((node.report.name, node.catalog?))).collect();
    upkeep::review(Overview { report, releases, catalogs }, Timestamp::now())
}

fn patience(address: &str, last: Option<&Report>) -> Duration {
    let (name, nodes) = (node_name(address), last.map_or(&[][..], |last| &last.nodes));
    if nodes.iter().any(|node| node.name == name && !node.online) { BRIEF_CHANCE } else { PATIENCE }
}

async fn ask_node(dialer: &Dialer, node: &Node, patience: Duration) -> Answer {
    let (identity, release, catalog) = join3(
        timeout(patience, dialer.call(&node.address, &Identify {})),
        timeout(patience, release_at(dialer, &node.address)),
        timeout(patience, dialer.call(&node.address, &GetCatalogHealth {})),
    )
    .await;
    let online = matches!(identity, Ok(Ok(found)) if found.id == node.id);
    Answer {
        report: NodeReport { name: node_name(&node.address), online },
        release: release.ok().and_then(Result::ok).filter(|_| online),
        catalog: catalog.ok().and_then(Result::ok).filter(|_| online),
    }
}

async fn ping(dialer: &Dialer, brick: &Brick, patience: Duration) -> (BrickId, Result<Space, String>) {
    let space = match timeout(patience, dialer.call(&brick.node, &Ping { brick: brick.id })).await {
        Ok(reply) => reply.map(|pong| pong.space).map_err(|cause| cause.to_string()),
        Err(_) => Err("its node does not answer".to_owned()),
    };
    (brick.id, space)
}

fn session(end: &End, status: Option<&SessionStatus>) -> SessionReport {
    let fault = status.and_then(|status| status.fault.as_ref());
    SessionReport {
        volume: end.volume.clone(),
        remote: end.remote.to_string(),
        is_sending: end.is_sending,
        status: status.map_or("Unknown", SessionStatus::condition).to_owned(),
        fault: fault.map(ToString::to_string),
        both_writable: fault == Some(&SessionError::BothWritable),
        last_synced: status.and_then(|status| status.synced).map(|(_, time)| words::time(time)),
        sync_interval_seconds: end.interval.as_secs_f64(),
        lag_seconds: status.map(|status| status.lag_seconds),
        bytes_behind: status.map(|status| status.behind.bytes),
        bytes_per_second: status.map(|status| status.bytes_per_second),
        bytes_sent: status.map(|status| status.bytes_sent),
    }
}
