//! Logs how long a request or a call has taken, so that a slow one can be followed from a mount to the bricks.
//!
//! Each has a span, within that of what it serves. Both ends of a call give it the same id, which they derive from their
//! connection, so nothing more is sent. Unless the log's filter names [`REQUESTS`], none of this is done.

use std::fmt;
use std::time::{Duration, Instant};

use quinn::{Connection, StreamId};
use shardvol_format::ShardId;
use tracing::{Level, Span};

/// The log's target. At `debug` it has what was slow, and at `trace` all.
pub const REQUESTS: &str = "requests";
/// Several times what a commit takes on a spinning disk.
const SLOW: Duration = Duration::from_millis(100);

/// Logs the time of a span when it is dropped, so also for work that is given up.
pub struct Stopwatch {
    span: Span,
    began: Instant,
}

impl Stopwatch {
    /// Nothing, for a span that is not logged.
    pub fn start(span: &Span) -> Option<Self> {
        (!span.is_disabled()).then(|| Self { span: span.clone(), began: Instant::now() })
    }

    pub(crate) fn note_sent(&self, bytes: u64) {
        self.span.record("sent", bytes);
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        let took = self.began.elapsed();
        let ms = took.as_micros() as f64 / 1000.0;
        if took >= SLOW {
            tracing::debug!(target: REQUESTS, parent: &self.span, ms, "slow");
        } else {
            tracing::trace!(target: REQUESTS, parent: &self.span, ms, "done");
        }
    }
}

/// Says which shards the call that is being served is about. Their names begin with their file's GFID.
pub fn note_shards(shards: impl IntoIterator<Item = ShardId>) {
    if tracing::span_enabled!(target: REQUESTS, Level::DEBUG) {
        let names = Vec::from_iter(shards.into_iter().map(|shard| shard.to_string()));
        Span::current().record("shards", names.join(" "));
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct CallId([u8; 6]);

impl CallId {
    pub fn of(connection: &Connection, stream: StreamId) -> Self {
        let mut id = Self::default();
        if tracing::span_enabled!(target: REQUESTS, Level::DEBUG) {
            let stream = u64::from(stream).to_le_bytes();
            let _it_fails_only_for_long_ones =
                connection.export_keying_material(&mut id.0, b"shardvol call id", &stream);
        }
        id
    }
}

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// What a call is named in logs and metrics.
pub(crate) fn name_of<C>() -> &'static str {
    std::any::type_name::<C>().rsplit("::").next().unwrap_or_default()
}
