//! A request that is sent again never acts twice.

use std::time::Duration;

use bytes::Bytes;
use shardvol_format::OpVersion;
use shardvol_format::stored::tables::REPLIES;

use super::*;
use crate::state::replies::KEPT;
use crate::store::OwnTable;

impl Bench {
    /// A command whose reply tells each time that it acts from the others.
    async fn send(&mut self, request: RequestId, second: u64) -> Outcome<Bytes> {
        let now = Timestamp::from(std::time::UNIX_EPOCH + Duration::from_secs(second));
        self.state.apply(Some(request), NewGeneration {}.into(), now).await.unwrap()
    }

    /// More requests than op-version 1 keeps replies for, spread evenly over these seconds.
    async fn burst(&mut self, seconds: std::ops::Range<u64>) {
        for number in 0..=KEPT as u64 {
            let second = seconds.start + number * (seconds.end - seconds.start) / (KEPT as u64 + 1);
            self.send(RequestId::random(), second).await.unwrap();
        }
    }
}

#[test]
fn op_version_1_keeps_a_fixed_number_of_replies_as_its_release_does() {
    at_once(async {
        let (mut bench, request) = (Bench::new().await, RequestId::after(0));
        let first = bench.send(request, 0).await;
        bench.burst(0..1).await;
        let again = bench.send(request, 1).await;
        assert!(again.is_ok() && again != first);
    });
}

#[test]
fn a_reply_outlasts_any_burst_while_clients_retry_and_a_later_try_is_refused() {
    at_once(async {
        let mut bench = Bench::new().await;
        bench.run(RaiseOpVersion { to: OpVersion::SECOND }).await.unwrap();
        let (counted, plain) = (RequestId::after(bench.state.count_replies()), RequestId::random());
        let first = [bench.send(counted, 0).await, bench.send(plain, 0).await];
        bench.burst(0..42).await;
        // A leader whose clock is years off takes no reply away.
        bench.send(RequestId::random(), 1 << 30).await.unwrap();
        assert_eq!([bench.send(counted, 42).await, bench.send(plain, 42).await], first);

        bench.burst(42..200).await;
        let horizon = bench.state.first_unused_generation().await;
        let late = bench.send(counted, 200).await;
        assert!(matches!(late, Err(CatalogError::Rpc(RpcError::TimedOut { .. }))), "{late:?}");
        assert_eq!(bench.state.first_unused_generation().await, horizon);
        let replies = OwnTable::unchecked(REPLIES).under(&());
        let kept = bench.state.context().store.scan(replies, usize::MAX).await.unwrap().len();
        assert_eq!(kept, KEPT);
        assert!(bench.send(RequestId::after(bench.state.count_replies()), 200).await.is_ok());
    });
}
