//! Prometheus metrics: the report, and how long this node takes over each kind of call.
//!
//! Every node has the figures of the whole site, so they outlive any one of them. It has those of its
//! own bricks only, or a site's series would grow with the square of its size.

use std::fmt;
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use shardvol_format::sent::catalog::checks::CatalogHealth;
use shardvol_format::sent::releases::Releases;
use shardvol_net::Router;

use crate::{BrickReport, Overview, Report, SessionReport, VolumeReport};

pub(crate) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
/// In seconds: from an answer out of memory to a call's deadline.
const BUCKETS: [f64; 12] = [0.0001, 0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0];

type Labels = Vec<(&'static str, String)>;
/// A name, a type, the help, and the value if it is known.
type Metric<T> = (&'static str, MetricType, &'static str, fn(&T) -> Option<f64>);

fn number(count: Option<u64>) -> Option<f64> {
    count.map(|count| count as f64)
}

fn flag(session: &SessionReport, holds: bool) -> Option<f64> {
    (session.status != "Unknown").then_some(holds.into())
}

#[rustfmt::skip]
const SITE: &[Metric<Report>] = &[
    ("verdict", Gauge, "0 if the data is safe, 1 for a warning, 2 for danger.", |it| Some(f64::from(it.verdict as u8))),
    ("catalog_available", Gauge, "Whether the catalog's leader answers.", |it| Some(it.leader.is_some().into())),
    ("nodes", Gauge, "The nodes of the site.", |it| Some(it.nodes.len() as f64)),
    ("nodes_online", Gauge, "The nodes that answer.", |it| Some(it.nodes_online() as f64)),
];

#[rustfmt::skip]
const RELEASES: &[Metric<Releases>] = &[
    ("op_version", Gauge, "The site's op-version.", |it| Some(it.op_version?.0.into())),
    ("max_op_version", Gauge, "The highest that it could have now.", |it| Some(it.max_op_version()?.0.into())),
];

#[rustfmt::skip]
const CATALOG: &[Metric<CatalogHealth>] = &[
    ("catalog_sound", Gauge, "Whether this node's copy is sound.", |it| Some(it.fault.is_none().into())),
    ("catalog_mended_time_seconds", Gauge, "When it was last mended.", |it| Some(it.mended.as_ref()?.time.seconds as f64)),
    ("catalog_scrubbed_time_seconds", Gauge, "When it was last scrubbed.", |it| Some(it.scrubbed?.seconds as f64)),
];

#[rustfmt::skip]
const VOLUME: &[Metric<VolumeReport>] = &[
    ("volume_size_bytes", Gauge, "The room for data, with replicas counted once.", |it| number(it.bytes_total)),
    ("volume_free_bytes", Gauge, "The free part of that room.", |it| number(it.bytes_free)),
    ("volume_bricks", Gauge, "The bricks of the volume.", |it| Some(it.bricks.len() as f64)),
    ("volume_bricks_online", Gauge, "The bricks that serve.", |it| Some(it.bricks_online() as f64)),
    ("volume_heal_backlog", Gauge, "The replicas of shards that bricks lack.", |it| number(it.to_heal)),
    ("volume_shards_without_copy", Gauge, "The shards that no online brick has.", |it| number(it.shards_without_copy)),
];

#[rustfmt::skip]
const BRICK: &[Metric<BrickReport>] = &[
    ("brick_online", Gauge, "Whether the brick serves.", |it| Some(it.online.into())),
    ("brick_size_bytes", Gauge, "Its file system, less its reserve.", |it| number(it.bytes_total)),
    ("brick_free_bytes", Gauge, "The free part of that.", |it| number(it.bytes_free)),
    ("brick_heal_backlog", Gauge, "The shards that it lacks.", |it| number(it.to_heal)),
    ("brick_scrub_errors", Gauge, "The shards that its last scrub could not repair.", |it| number(it.scrub_errors)),
];

#[rustfmt::skip]
const SESSION: &[Metric<SessionReport>] = &[
    ("session_working", Gauge, "Whether the session is Active or Passive.", |it| flag(it, it.is_working())),
    ("session_faulty", Gauge, "Whether it is Faulty.", |it| flag(it, it.fault.is_some())),
    ("session_lag_seconds", Gauge, "The age of the oldest change that the secondary lacks.", |it| it.lag_seconds),
    ("session_behind_bytes", Gauge, "The changed data that the secondary lacks.", |it| number(it.bytes_behind)),
    ("session_sent_bytes_total", Counter, "The session's messages, both ways.", |it| number(it.bytes_sent)),
];

const BUILD: &[Metric<()>] = &[("build_info", Gauge, "Always 1. Its label is this node's release.", |()| Some(1.0))];

/// By the name of the call. Clones share it.
#[derive(Clone, Debug)]
pub(crate) struct Latency(Family<[(&'static str, &'static str); 1], Histogram>);

impl Latency {
    /// Times the router's calls, at the cost of a look-up and no allocation.
    pub fn of(router: &mut Router) -> Self {
        let latency = Self(Family::new_with_constructor(|| Histogram::new(BUCKETS)));
        let family = latency.0.clone();
        router.observe(move |call, took| family.get_or_create(&[("call", call)]).observe(took.as_secs_f64()));
        latency
    }
}

#[derive(Debug)]
struct Scrape {
    overview: Arc<Overview>,
    node: String,
    latency: Latency,
}

pub(crate) fn render(overview: Arc<Overview>, node: String, latency: Latency) -> Result<String, fmt::Error> {
    let (mut registry, mut text) = (Registry::with_prefix("shardvol"), String::new());
    registry.register_collector(Box::new(Scrape { overview, node, latency }));
    text::encode(&mut text, &registry).map(|()| text)
}

/// The encoder escapes nothing, and a brick's path may hold any character.
fn labels(pairs: &[(&'static str, &str)]) -> Labels {
    let escape = |value: &str| value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    pairs.iter().map(|(key, value)| (*key, escape(value))).collect()
}

/// A counter's value is written like a gauge's, under its whole name, as the classic text format has it.
fn encode<T>(encoder: &mut DescriptorEncoder, metrics: &[Metric<T>], things: &[(Labels, &T)]) -> fmt::Result {
    for (name, kind, help, value) in metrics {
        let mut metric = encoder.encode_descriptor(name, help, None, *kind)?;
        for (labels, thing) in things {
            match value(thing) {
                Some(value) if labels.is_empty() => metric.encode_gauge(&value)?,
                Some(value) => metric.encode_family(labels)?.encode_gauge(&value)?,
                None => {}
            }
        }
    }
    Ok(())
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Overview { report, releases, catalogs } = &*self.overview;
        let volumes = report.volumes.iter().map(|volume| (labels(&[("volume", &volume.name)]), volume));
        let own = report.bricks().filter(|(_, brick)| brick.node == self.node);
        let bricks = own.map(|(volume, brick)| (labels(&[("volume", &volume.name), ("brick", &brick.name)]), brick));
        let sessions = report.sessions.iter().map(|session| {
            let role = if session.is_sending { "primary" } else { "secondary" };
            (labels(&[("volume", &session.volume), ("remote", &session.remote), ("role", role)]), session)
        });
        encode(&mut encoder, BUILD, &[(labels(&[("version", env!("CARGO_PKG_VERSION"))]), &())])?;
        encode(&mut encoder, SITE, &[(Labels::new(), report)])?;
        encode(&mut encoder, RELEASES, &[(Labels::new(), releases)])?;
        encode(&mut encoder, CATALOG, catalogs.get(&self.node).map(|own| (Labels::new(), own)).as_slice())?;
        encode(&mut encoder, VOLUME, &volumes.collect::<Vec<_>>())?;
        encode(&mut encoder, BRICK, &bricks.collect::<Vec<_>>())?;
        encode(&mut encoder, SESSION, &sessions.collect::<Vec<_>>())?;
        let help = "How long this node took to answer each kind of call.";
        self.latency.0.encode(encoder.encode_descriptor("call_duration_seconds", help, None, MetricType::Histogram)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::upkeep::tests::upgraded_site;

    #[test]
    fn a_node_exports_its_own_bricks_with_escaped_names_and_no_unknown_figures() {
        let mut overview = upgraded_site();
        let report = &mut overview.report;
        (report.volumes[0].bricks[1].name, report.sessions[0].lag_seconds) = ("node1:/a\"b\\c\nd".to_owned(), None);
        let text = render(Arc::new(overview), "node1".to_owned(), Latency::of(&mut Router::default())).unwrap();
        let lines = |name: &str| text.lines().filter(|line| line.starts_with(name)).collect::<Vec<_>>();
        let online = [
            r#"shardvol_brick_online{volume="images",brick="node1:/a\"b\\c\nd"} 1.0"#,
            r#"shardvol_brick_online{volume="images",brick="node1:/brick4"} 1.0"#,
        ];
        assert_eq!(lines("shardvol_brick_online"), online);
        assert_eq!(lines("shardvol_verdict"), ["shardvol_verdict 0.0"]);
        assert_eq!(lines("shardvol_catalog_sound"), ["shardvol_catalog_sound 1.0"]);
        assert!(lines("shardvol_session_lag_seconds").is_empty());
    }
}
