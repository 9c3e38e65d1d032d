//! Has heal and moves give way to clients. A rest is never longer than the copy before it, so neither can starve.

use std::sync::Arc;
use std::time::Duration;

use futures::future;
use shardvol_format::BrickId;
use shardvol_format::catalog::Shard;
use shardvol_shard::internal::Replicas;
use tokio::time::{Instant, sleep};

/// A shorter copy was in nobody's way, and a longer rest would only make the work uneven.
const RESTS: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));

/// How long to rest after a copy that `took` this long, if `sound` of a shard's `replicas` were there before it.
fn rest(took: Duration, sound: usize, replicas: usize) -> Option<Duration> {
    (took >= RESTS.0 && sound >= replicas.min(2)).then(|| took.min(RESTS.1))
}

/// Rests after a copy of `row` to the bricks `to`, if clients use a node that took part.
pub(super) async fn give_way(replicas: &Arc<Replicas>, row: &Shard, to: &[BrickId], began: Instant) {
    let is_up = |brick: &&BrickId| !replicas.is_absent(**brick);
    let sound = row.bricks.iter().filter(is_up).filter(|brick| row.laggards.iter().all(|it| it.brick != **brick));
    let Some(rest) = rest(began.elapsed(), sound.count(), row.bricks.len()) else { return };
    let pongs = future::join_all(row.bricks.iter().chain(to).filter(is_up).map(|brick| replicas.survey(*brick))).await;
    if pongs.into_iter().flatten().any(|pong| pong.has_clients) {
        sleep(rest).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rest_at_most_halves_the_pace_and_a_last_copy_gets_none() {
        let millis =
            |took, sound, replicas| rest(Duration::from_millis(took), sound, replicas).map(|it| it.as_millis());
        assert_eq!([millis(3, 2, 3), millis(300, 2, 3), millis(9000, 2, 3)], [None, Some(300), Some(1000)]);
        assert_eq!([millis(300, 1, 3), millis(300, 1, 2), millis(300, 1, 1)], [None, None, Some(300)]);
    }
}
