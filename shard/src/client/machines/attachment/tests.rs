//! An attachment, through the answers that a leader can give.

use proptest::prelude::*;

use super::*;
use crate::client::machines::fixtures::*;

fn silence() -> CatalogError {
    CatalogError::Rpc(RpcError::no_answer("node"))
}

fn refusal() -> CatalogError {
    CatalogError::Rpc(RpcError::Refused { address: "node".to_owned(), cause: "revoked".to_owned() })
}

fn stopped() -> Orders {
    Orders { volume: Volume::default(), ..orders(3, Vec::new()) }
}

/// The id, the reign and the last order that the next poll names.
fn next_poll(attachment: &Attachment) -> Option<(ClientId, u64, u64)> {
    match attachment.next() {
        Next::Poll(Poll { client, reign, after }) => Some((client, reign, after)),
        Next::Attach => None,
    }
}

/// What follows the new tenure and layout, with which each renewal begins.
fn after_renewal(mut actions: Vec<Action>) -> Vec<Action> {
    assert!(matches!(actions[..2], [Action::Publish(_), Action::Learn { .. }]));
    actions.split_off(2)
}

#[test]
fn leases_hold_for_ten_seconds_from_when_the_poll_was_sent_and_not_from_its_answer() {
    let mut attachment = attached(CLIENT, 3);
    attachment.polled(at(1000), Ok(orders(3, Vec::new())), at(9000));
    assert!(attachment.tenure().at(at(10_999)).is_some());
    assert!(attachment.tenure().at(at(11_000)).is_none());
}

#[test]
fn a_poll_that_fails_or_is_answered_by_a_deposed_leader_renews_nothing() {
    let table = [
        (Err(silence()), vec![Action::CheckBricks, Action::Wait(SHORT_PAUSE)]),
        (Err(refusal()), vec![Action::CheckBricks, Action::Tell(News::ShutOut(refusal())), Action::Wait(LONG_PAUSE)]),
        (Err(CatalogError::LeaseLost), vec![Action::Wait(SHORT_PAUSE)]),
        (Ok(orders(2, vec![(1, Order::Recall(leased(1)))])), vec![Action::Wait(SHORT_PAUSE)]),
    ];
    for (reply, expected) in table {
        let mut attachment = attached(CLIENT, 3);
        let before = attachment.tenure();
        assert_eq!(attachment.polled(at(1000), reply, at(1001)), expected);
        assert_eq!(attachment.tenure(), before);
        assert_eq!(next_poll(&attachment), Some((CLIENT, 3, 0)));
    }
}

#[test]
fn bricks_are_checked_once_for_each_loss_of_touch() {
    let mut attachment = attached(CLIENT, 3);
    let mut checks = |reply| attachment.polled(at(0), reply, at(0)).contains(&Action::CheckBricks);
    let answer = Ok(orders(3, Vec::new()));
    let replies = [Err(silence()), Err(CatalogError::LeaseLost), Err(refusal()), answer, Err(silence())];
    assert_eq!(replies.map(&mut checks), [true, false, false, false, true]);
}

#[test]
fn each_order_is_carried_out_once_and_the_next_poll_says_so() {
    let mut attachment = attached(CLIENT, 3);
    let given = [
        (1, Order::Forget(vec![gfid(1)])),
        (2, Order::Pause { question: 8 }),
        (3, Order::ListOpen { question: 9, files: vec![gfid(2)] }),
    ];
    assert_eq!(
        after_renewal(attachment.polled(at(0), Ok(orders(3, given[..2].to_vec())), at(0))),
        [Action::Forget(vec![gfid(1)]), Action::Start(Errand::Pause { client: CLIENT, question: 8 })]
    );
    assert_eq!(
        after_renewal(attachment.polled(at(0), Ok(orders(3, given.to_vec())), at(0))),
        [Action::Start(Errand::ListOpen { client: CLIENT, question: 9, files: vec![gfid(2)] })]
    );
    assert_eq!(next_poll(&attachment), Some((CLIENT, 3, 3)));
}

#[test]
fn a_new_reign_drops_all_that_is_cached_and_numbers_its_orders_anew() {
    let mut attachment = attached(CLIENT, 3);
    attachment.polled(at(0), Ok(orders(3, vec![(5, Order::Forget(Vec::new()))])), at(0));
    let actions = attachment.polled(at(0), Ok(orders(4, vec![(1, Order::Recall(leased(1)))])), at(0));
    assert_eq!(after_renewal(actions), [Action::ForgetAll, Action::Start(Errand::GiveBack(leased(1)))]);
    assert_eq!(next_poll(&attachment), Some((CLIENT, 4, 1)));
}

#[test]
fn expiry_and_a_stopped_volume_end_the_tenure_before_anything_else_is_undone() {
    for (reply, news) in [(Err(CatalogError::Expired), News::Expired), (Ok(stopped()), News::VolumeStopped)] {
        let mut attachment = attached(CLIENT, 3);
        let actions = attachment.polled(at(1000), reply, at(1001));
        let ended = attachment.tenure();
        assert_eq!(
            actions,
            [Action::Tell(news), Action::Publish(ended), Action::LoseAll, Action::ForgetAll, Action::Detach(CLIENT)]
        );
        assert_eq!(ended.at(at(1001)), None);
        assert_eq!(next_poll(&attachment), None);
    }
}

#[test]
fn attaching_anew_goes_on_until_it_finds_the_same_volume() {
    let mut attachment = attached(CLIENT, 3);
    attachment.polled(at(0), Err(CatalogError::Expired), at(0));
    let table = [
        (Attached::Not(CatalogError::NotStarted { name: String::new() }), vec![]),
        (Attached::Not(silence()), vec![Action::Tell(News::CannotAttach(silence()))]),
        (Attached::ToAnother, vec![Action::Tell(News::VolumeReplaced), Action::Detach(SUCCESSOR)]),
    ];
    for (outcome, mut expected) in table {
        expected.push(Action::Wait(LONG_PAUSE));
        assert_eq!(attachment.attached(SUCCESSOR, at(1), outcome), expected);
        assert_eq!(attachment.tenure().at(at(1)), None);
        assert_eq!(next_poll(&attachment), None);
    }
    let actions = attachment.attached(SUCCESSOR, at(2), Attached::ToTheSameVolume);
    assert_eq!(actions, [Action::Publish(Tenure::new(SUCCESSOR, 0, at(2)))]);
    assert_eq!(next_poll(&attachment), Some((SUCCESSOR, 0, 0)));
}

#[test]
fn a_client_that_is_cut_off_stops_using_its_leases_before_they_can_be_granted_again() {
    let mut attachment = attached(CLIENT, 3);
    let mut lookout = Lookout::SawInForce;
    let mut lapses = Vec::new();
    for now in (500..=20_000).step_by(500) {
        attachment.polled(at(now - 500), Err(silence()), at(now));
        assert_eq!(attachment.tenure().at(at(now)).is_some(), now < 10_000);
        lapses.extend(lookout.look(attachment.tenure(), at(now)).then_some(now));
    }
    assert_eq!(lapses, [10_000]);

    attachment.polled(at(20_000), Ok(orders(3, Vec::new())), at(20_001));
    assert!(!lookout.look(attachment.tenure(), at(20_500)));
    assert!(lookout.look(attachment.tenure(), at(30_000)), "each time that it runs out counts");
}

#[test]
fn a_client_that_wakes_with_its_clock_stopped_gives_all_up_at_its_next_poll() {
    let mut attachment = attached(CLIENT, 3);
    assert!(attachment.tenure().at(at(5)).is_some(), "by its own clock hardly any time has passed");
    assert!(attachment.polled(at(5), Err(CatalogError::Expired), at(6)).contains(&Action::LoseAll));
    assert_eq!(attachment.tenure().at(at(6)), None);
}

fn any_reply() -> impl Strategy<Value = Result<Orders, CatalogError>> {
    let recalls = |last: u8| (1..=last).map(|number| (number.into(), Order::Recall(leased(number)))).collect();
    prop_oneof![
        5 => (1..4u64, 0..5u8).prop_map(move |(reign, last)| Ok(orders(reign, recalls(last)))),
        3 => Just(Err(silence())),
        1 => Just(Err(refusal())),
        1 => Just(Err(CatalogError::Expired)),
        1 => Just(Ok(stopped())),
    ]
}

proptest! {
    #[test]
    fn a_tenure_is_in_force_only_within_ten_seconds_of_sending_a_call_that_was_answered_under_its_id(
        calls in prop::collection::vec((any_reply(), 0..12_000u64), 1..40),
    ) {
        let mut attachment = Attachment::new(CLIENT, at(0));
        let mut published = attachment.tenure();
        let mut answered = Some((CLIENT, 0));
        let mut now = 0;
        for (reply, delay) in calls {
            let asked = now;
            now += delay;
            let actions = if let Some((client, reign, _)) = next_poll(&attachment) {
                match &reply {
                    Ok(orders) if !orders.volume.started => answered = None,
                    Ok(orders) if orders.reign >= reign => answered = Some((client, asked)),
                    Err(CatalogError::Expired) => answered = None,
                    _ => {}
                }
                attachment.polled(at(asked), reply, at(now))
            } else {
                let client = ClientId(published.client().0 + 1);
                answered = reply.is_ok().then_some((client, asked));
                attachment.attached(client, at(asked), reply.map_or_else(Attached::Not, |_| Attached::ToTheSameVolume))
            };
            for action in actions {
                if let Action::Publish(tenure) = action {
                    published = tenure;
                }
            }
            let expected = answered.filter(|(_, sent)| now < sent + 10_000).map(|(client, _)| client);
            prop_assert_eq!(published.at(at(now)).map(InForce::client), expected);
        }
    }

    #[test]
    fn each_order_of_a_reign_is_started_once_and_in_order(replies in prop::collection::vec((1..4u64, 0..6u8), 1..30)) {
        let mut attachment = attached(CLIENT, 1);
        let mut latest = 1;
        let mut started = 0;
        for (reign, last) in replies {
            let recalls = (1..=last).map(|number| (number.into(), Order::Recall(leased(number)))).collect();
            let actions = attachment.polled(at(0), Ok(orders(reign, recalls)), at(0));
            prop_assert_eq!(actions.contains(&Action::ForgetAll), reign > latest);
            if reign > latest {
                latest = reign;
                started = 0;
            }
            let due = if reign == latest { last.max(started) } else { started };
            let expected = (started + 1..=due).map(|number| Action::Start(Errand::GiveBack(leased(number))));
            prop_assert!(actions.into_iter().filter(|action| matches!(action, Action::Start(_))).eq(expected));
            started = due;
        }
    }
}
