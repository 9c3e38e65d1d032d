//! The page's charts, as SVG. Their points are the reports that somebody has asked this node for.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::Report;
use crate::words::{count, duration, known, rate};

/// The charts show the shortest of these spans that has all points, in minutes.
const SPANS: [u64; 4] = [1, 2, 5, 15];
/// A node records at most a point a second, so this bounds their number.
const MEMORY: Duration = Duration::from_secs(60 * SPANS[SPANS.len() - 1]);
/// A line is broken where nobody looked for longer than Prometheus does by default.
const GAP: Duration = Duration::from_secs(70);
/// The edges of the plot, in a picture of 340 by 126.
const LEFT: f64 = 62.0;
const RIGHT: f64 = 336.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = 106.0;

struct Chart {
    id: &'static str,
    title: &'static str,
    value: fn(&Report) -> Option<f64>,
    say: fn(f64) -> String,
    /// The scale ends at the first of these that fits, or at a doubling of the last.
    tops: &'static [f64],
}

const CHARTS: [Chart; 3] = [
    Chart {
        id: "lag",
        title: "Replication lag",
        value: |report| report.sessions.iter().filter_map(|session| session.lag_seconds).reduce(f64::max),
        say: duration,
        tops: &[1.0, 2.0, 4.0, 10.0, 20.0, 60.0, 240.0, 600.0, 1200.0, 3600.0, 14_400.0, 86_400.0, 345_600.0],
    },
    Chart {
        id: "throughput",
        title: "Replication throughput",
        value: |report| sum(report.sessions.iter().map(|session| session.bytes_per_second)),
        say: |bytes| rate(bytes as u64),
        tops: &[65_536.0],
    },
    Chart {
        id: "heal",
        title: "Heal backlog",
        value: |report| sum(report.volumes.iter().map(|volume| volume.to_heal)),
        say: |shards| count(shards as u64, "shard"),
        tops: &[10.0, 20.0, 50.0, 100.0, 200.0, 500.0, 1000.0],
    },
];

fn sum(figures: impl Iterator<Item = Option<u64>>) -> Option<f64> {
    figures.flatten().reduce(u64::saturating_add).map(|sum| sum as f64)
}

/// Oldest first, with a value for each chart.
#[derive(Default)]
pub(crate) struct History(VecDeque<(Instant, [Option<f64>; 3])>);

impl History {
    pub fn record(&mut self, now: Instant, report: &Report) {
        self.0.retain(|(time, _)| now - *time < MEMORY);
        self.0.push_back((now, CHARTS.map(|chart| (chart.value)(report).filter(|value| value.is_finite()))));
    }

    pub fn draw(&self, now: Instant) -> String {
        let oldest = self.0.front().map_or(0, |(time, _)| (now - *time).as_secs());
        let minutes = SPANS.into_iter().find(|minutes| oldest < 60 * minutes).unwrap_or(MEMORY.as_secs() / 60);
        let draw = |(at, chart): (usize, &Chart)| {
            chart.draw(&self.0.iter().map(|(time, values)| (now - *time, values[at])).collect::<Vec<_>>(), minutes)
        };
        CHARTS.iter().enumerate().map(draw).collect()
    }
}

/// A value, and how long ago it held.
type Point = (Duration, Option<f64>);

impl Chart {
    fn top(&self, highest: f64) -> f64 {
        let doubled = std::iter::successors(self.tops.last().copied(), |top| Some(top * 2.0));
        self.tops.iter().copied().chain(doubled).find(|top| *top >= highest).unwrap_or(highest)
    }

    fn draw(&self, points: &[Point], minutes: u64) -> String {
        let top = self.top(points.iter().filter_map(|(_, value)| *value).fold(0.0, f64::max));
        let x = |age: Duration| RIGHT - (RIGHT - LEFT) * (age.as_secs_f64() / (60 * minutes) as f64).min(1.0);
        let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / top;
        let rule = |value: f64| {
            let label = (self.say)(value).replace(".00 ", " ").replace(".0 ", " ").replace(" shards", "");
            let (y, end) = (y(value), LEFT - 6.0);
            format!(r#"<path class="rule" d="M{LEFT} {y}H{RIGHT}"/><text x="{end}" y="{y}" dy="4">{label}</text>"#)
        };
        let line = |run: &[Point]| {
            let (first, last) = (x(run.first()?.0), x(run.last()?.0));
            let places = run.iter().map(|(age, value)| value.map(|value| format!("{:.1},{:.1}", x(*age), y(value))));
            let places = places.collect::<Option<Vec<_>>>()?.join(" ");
            let end = y(run.last()?.1?);
            Some(format!(
                r#"<polygon points="{first:.1},{BOTTOM} {places} {last:.1},{BOTTOM}"/><polyline points="{places}"/>
<circle cx="{last:.1}" cy="{end:.1}" r="2.5"/>"#
            ))
        };
        let runs = points.chunk_by(|a, b| a.1.is_some() && b.1.is_some() && a.0.saturating_sub(b.0) <= GAP);
        let (rules, lines) = ([0.0, top / 2.0, top].map(rule).concat(), runs.filter_map(line).collect::<String>());
        let (Self { id, title, .. }, latest) = (self, known(points.last().and_then(|point| point.1), self.say));
        format!(
            r#"<figure id="{id}"><figcaption>{title}<b>{latest}</b></figcaption>
<svg viewBox="0 0 340 126" role="img" aria-label="{title} over the last {minutes} min">{rules}{lines}
<text x="{LEFT}" y="122" class="start">{minutes} min ago</text><text x="{RIGHT}" y="122">now</text></svg></figure>"#
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verdict::tests::sound_site;

    fn lag_lines(lags: &[(u64, Option<f64>)]) -> Vec<String> {
        let (mut history, mut report, began) = (History::default(), sound_site(), Instant::now());
        for (second, lag) in lags {
            report.sessions[0].lag_seconds = *lag;
            history.record(began + Duration::from_secs(*second), &report);
        }
        let charts = history.draw(history.0.back().unwrap().0);
        let lines = charts.split("</figure>").next().unwrap().split("<polyline points=\"").skip(1);
        lines.map(|rest| rest.split('"').next().unwrap().to_owned()).collect()
    }

    #[test]
    fn points_are_placed_by_time_and_value() {
        assert_eq!(lag_lines(&[(0, Some(0.0)), (30, Some(4.0))]), ["199.0,106.0 336.0,8.0"]);
    }

    #[test]
    fn a_line_breaks_where_nothing_is_known_and_old_points_go() {
        assert_eq!(lag_lines(&[(0, Some(1.0)), (1, None), (2, Some(1.0)), (3, Some(1.0)), (200, Some(1.0))]).len(), 3);
        assert_eq!(lag_lines(&[(0, Some(1.0)), (1000, Some(0.5))]), ["336.0,57.0"]);
    }
}
