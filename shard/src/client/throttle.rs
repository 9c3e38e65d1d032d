//! Holds a client's calls to its own limits, and to those that it shares with the volume's other clients.
//!
//! A call waits here before it takes a lease or joins a queue, so a slow tenant holds up no cut and no other client.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::TakeTurn;
use shardvol_format::options::Options;
use shardvol_format::sent::pace::{Flow, Rates, Turn};
use shardvol_task::Pacer;
use tokio::time::{Instant, sleep};

use super::contact::Contact;
use super::files::File;

/// How long a client books its own turns after the catalog has given none. Data must not wait for an election.
const ALONE: Duration = Duration::from_secs(1);
/// How often a call that waits looks whether its file is wanted elsewhere.
const GLANCE: Duration = Duration::from_millis(100);

/// A meter for each flow.
pub(super) struct Throttle {
    contact: Arc<Contact>,
    own: [Meter; 2],
    shared: [Meter; 2],
}

/// Calls pass in the order of their arrival.
#[derive(Default)]
struct Meter(tokio::sync::Mutex<Credit>);

#[derive(Default)]
struct Credit {
    /// What is left of the turns so far, and the rate at which they were booked.
    units: u64,
    rate: u64,
    pacer: Pacer,
    alone_until: Option<Instant>,
}

impl Meter {
    /// Waits until `amount` may pass. Its turns come from `book`, or else from the meter itself. It is safe to cancel.
    async fn pass<F: Future<Output = Option<Turn>>>(&self, amount: u64, rate: impl Fn() -> u64, book: impl Fn() -> F) {
        if amount == 0 || rate() == 0 {
            return;
        }
        let mut credit = self.0.lock().await;
        loop {
            let rate = rate();
            if std::mem::replace(&mut credit.rate, rate) != rate {
                credit.units = 0;
            }
            if let Some(rest) = credit.units.checked_sub(amount) {
                credit.units = rest;
                return;
            }
            let mut turn = None;
            if rate > 0 && credit.alone_until.is_none_or(|until| until <= Instant::now()) {
                turn = book().await;
                credit.alone_until = turn.is_none().then(|| Instant::now() + ALONE);
            }
            let Some(Turn { wait, units }) = turn.or_else(|| credit.pacer.book(rate)) else { return };
            if !wait.is_zero() {
                sleep(wait).await;
            }
            credit.units = credit.units.saturating_add(units);
        }
    }
}

impl Throttle {
    pub fn new(contact: Arc<Contact>) -> Self {
        Self { contact, own: Default::default(), shared: Default::default() }
    }

    /// Waits for the turn of an operation that moves no data.
    pub async fn pace(&self) {
        if self.is_throttled() {
            Box::pin(self.await_turn([1, 0])).await;
        }
    }

    /// The same for reads and writes. The wait ends when the file is recalled, since the kernel has to finish them
    /// before it can drop the file's pages.
    pub async fn pace_data(&self, file: &File, operations: u64, bytes: usize) {
        if self.is_throttled() {
            let recalled = async {
                while !file.is_recalled() {
                    sleep(GLANCE).await;
                }
            };
            futures::future::select(Box::pin(self.await_turn([operations, bytes as u64])), Box::pin(recalled)).await;
        }
    }

    fn is_throttled(&self) -> bool {
        let Options { client_rates, volume_rates, .. } = self.contact.replicas().options();
        [client_rates, volume_rates] != [Rates::default(); 2]
    }

    async fn await_turn(&self, amounts: [u64; 2]) {
        let options = || self.contact.replicas().options();
        for flow in [Flow::Operations, Flow::Bytes] {
            let (at, call) = (flow as usize, &TakeTurn { volume: self.contact.volume(), flow });
            let book = || async move { self.contact.one_try().call(call).await.ok().flatten() };
            self.own[at].pass(amounts[at], || options().client_rates.of(flow), || ready(None)).await;
            self.shared[at].pass(amounts[at], || options().volume_rates.of(flow), book).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use futures::future::join_all;
    use tokio::time::timeout;

    use super::*;

    const MIB: u64 = 1 << 20;

    /// What passes in each of `seconds`, on average, for `callers` who each want `amount` again and again.
    async fn measure<F: Future<Output = Option<Turn>>>(
        meter: &Meter,
        (seconds, callers, amount): (u64, usize, u64),
        rate: u64,
        book: impl Fn() -> F,
    ) -> u64 {
        let passed = Cell::new(0);
        let call = async |_| loop {
            meter.pass(amount, || rate, &book).await;
            passed.set(passed.get() + amount);
        };
        timeout(Duration::from_secs(seconds), join_all((0..callers).map(call))).await.unwrap_err();
        passed.get() / seconds
    }

    #[track_caller]
    fn assert_near(found: u64, expected: u64) {
        assert!(found.abs_diff(expected) <= expected / 20, "{found} is not within 5% of {expected}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_held_to_500_operations_a_second_does_that_many_however_many_wait_and_saves_none_up() {
        let meter = Meter::default();
        for callers in [1, 64] {
            assert_near(measure(&meter, (5, callers, 1), 500, || ready(None)).await, 500);
            sleep(Duration::from_secs(3600)).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn clients_get_equal_shares_of_a_volumes_limit_and_what_one_leaves_goes_to_the_others() {
        let (rate, leader, meters) = (30 * MIB, &RefCell::new(Pacer::default()), <[Meter; 3]>::default());
        let book = || async move {
            sleep(Duration::from_millis(2)).await;
            leader.borrow_mut().book(rate)
        };
        let loads = [(20, 64, MIB), (20, 1, 4096), (20, 4, 128 << 10)];
        for clients in [3, 2, 1] {
            let shares = meters.iter().zip(loads).take(clients).map(|(meter, load)| measure(meter, load, rate, book));
            join_all(shares).await.into_iter().for_each(|share| assert_near(share, rate / clients as u64));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn more_clients_than_there_are_turns_stay_within_the_limit_together() {
        let (leader, meters) = (RefCell::new(Pacer::default()), <[Meter; 32]>::default());
        let passed = Cell::new(0);
        let client = async |meter: &Meter| loop {
            meter.pass(1, || 10, || ready(leader.borrow_mut().book(10))).await;
            passed.set(passed.get() + 1);
        };
        timeout(Duration::from_secs(100), join_all(meters.iter().map(client))).await.unwrap_err();
        assert_near(passed.get(), 1000);
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_limit_holds_for_a_call_that_waits_and_no_credit_outlasts_the_old_one() {
        let (meter, rate, began) = (Meter::default(), Cell::new(1000), Instant::now());
        let lift = async {
            sleep(Duration::from_secs(2)).await;
            rate.set(0);
        };
        tokio::join!(meter.pass(1000 * MIB, || rate.get(), || ready(None)), lift);
        assert_eq!(began.elapsed().as_secs(), 2);
        meter.pass(1, || u64::MAX, || ready(None)).await;
        assert_near(measure(&meter, (10, 1, 1), 100, || ready(None)).await, 100);
    }
}
