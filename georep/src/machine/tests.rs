//! The machine's rules, one at a time. `scenarios` and `properties` try them together, in the world of `model`.

pub(crate) mod model;
mod properties;
mod scenarios;

use shardvol_format::catalog::SessionState;

use self::model::{Mishap, World, link_failure};
use super::health::LONGEST_PAUSE;
use super::memory::{CAUGHT_UP, MAX_ROUNDS, Switchover};
use super::sender::CUT_PATIENCE;
use super::*;

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn the_record_sets_the_mode_and_the_first_action() {
    use SessionState::*;
    let table = [
        (true, Started, Handing::No, Mode::Sending, Action::Resume),
        (true, Started, Handing::Frozen, Mode::Sending, Action::Resume),
        (true, Created, Handing::No, Mode::Resting, Action::AwaitChange),
        (true, Paused, Handing::No, Mode::Resting, Action::AwaitChange),
        (true, Stopped, Handing::No, Mode::Resting, Action::AwaitChange),
        (false, Started, Handing::No, Mode::Receiving, Action::AwaitMode),
        (false, Created, Handing::No, Mode::Receiving, Action::AwaitMode),
        (false, Started, Handing::Given, Mode::Yielding, Action::TakeOver { term: 0 }),
    ];
    for (is_sending, state, handing, mode, action) in table {
        let mut world = World::new();
        let session = world.session_mut();
        session.is_sending = is_sending;
        session.state = state;
        session.handing = handing;
        assert_eq!(world.tell(Machine::enter), Some((mode, action)));
    }
}

#[test]
fn a_session_that_is_gone_has_no_mode() {
    let mut world = World::new();
    world.volume_mut().sessions.clear();
    assert_eq!(world.tell(Machine::enter), None);
}

#[test]
fn costly_cuts_are_spread_out_within_bounds() {
    let period =
        |(interval, took)| plan::period(Duration::from_millis(interval), Duration::from_millis(took)).as_millis();
    assert_eq!([(100, 20), (100, 80), (100, 900), (10, 80), (60_000, 900)].map(period), [100, 320, 500, 50, 60_000]);
}

#[test]
fn a_snapshot_comes_before_a_new_cut_and_rows_that_are_asked_for_force_one() {
    let mut world = World::settled();
    let position = world.session().position.id;
    let table = [
        (Standing::default(), position),
        (Standing { is_diverged: true, ..Standing::default() }, CutId(0)),
        (Standing { wants_repairs: true, ..Standing::default() }, CutId(0)),
    ];
    for (peer, since) in &table {
        assert_eq!(plan::aim(world.volume(), position, peer), Action::Cut { since: *since });
    }
    world.snapshot();
    for (peer, _) in &table {
        assert_eq!(plan::aim(world.volume(), position, peer), Action::AimAtSnapshot);
    }
}

#[test]
fn a_snapshot_that_overtakes_a_cut_is_not_passed_over() {
    let mut world = World::settled();
    world.write();
    world.run_until("Cut");
    world.snapshot();
    world.run_until("Deliver");
    assert_eq!(world.story(), "Idle Cut Sleep AimAtSnapshot Mirror");
}

#[test]
fn each_errand_takes_its_own_calls_and_no_others() {
    type Errand = fn(&mut World);
    let table: [(Errand, &str); 6] = [
        (|_| (), ""),
        (World::write, "Idle Cut Deliver Record"),
        (World::take_ticket, "Idle Cut AskStanding"),
        (World::set_checkpoint, "Idle Cut AskStanding ReachCheckpoint"),
        (|world| world.configure("sync_jobs", "2"), "Idle Cut Mirror AskStanding"),
        (World::snapshot, "Idle AimAtSnapshot Mirror Deliver Record Mirror Cut AskStanding"),
    ];
    for (errand, expected) in table {
        let mut world = World::settled();
        errand(&mut world);
        world.settle();
        assert_eq!(world.story(), expected);
    }
}

#[test]
fn a_first_sync_resumes_and_mirrors_before_it_delivers() {
    let mut world = World::new();
    world.settle();
    assert_eq!(world.story(), "Resume Record Cut Mirror Deliver Record");
    assert!(world.is_in_sync());
}

#[test]
fn a_write_waits_for_the_interval_and_a_ticket_does_not() {
    let mut world = World::new();
    world.configure("sync_interval", "60s");
    let began = world.now;
    world.settle();
    world.write();
    world.run_until("Cut");
    assert!((60 * SECOND..61 * SECOND).contains(&(world.now - began)));

    world.settle();
    let began = world.now;
    world.write();
    world.take_ticket();
    world.settle();
    assert!(world.now - began < SECOND && world.arrived == 1);
}

#[test]
fn a_ticket_or_a_checkpoint_from_during_a_round_waits_for_the_next() {
    let mut world = World::new();
    world.run_until("Deliver");
    world.write();
    world.take_ticket();
    world.set_checkpoint();
    world.run_until("Idle");
    assert!(world.arrived == 0 && !world.has_reached_checkpoint());
    world.settle();
    assert!(world.arrived == 1 && world.has_reached_checkpoint());
}

#[test]
fn pauses_double_up_to_a_bound_and_begin_again_after_a_success() {
    let mut world = World::settled();
    for _outage in 0..2 {
        world.is_link_up = false;
        world.write();
        world.run_for(9 * SECOND);
        assert_eq!(world.pauses(), [100, 200, 400, 800, 1600, 3000, 3000]);
        world.is_link_up = true;
        world.settle();
        world.story();
    }
}

#[test]
fn a_secondary_that_asks_to_be_resumed_is_no_fault_unless_it_asks_again() {
    let mut world = World::settled();
    // The new leader learns of the arrivals so far, which would otherwise pass for progress below.
    world.change_leader();
    world.settle();
    world.story();
    world.fence();
    world.run_until("Cut");
    assert_eq!((world.story().as_str(), world.machine.health().failures()), ("Idle Resume Record", 0));
    world.fence();
    world.run_until("Sleep");
    assert_eq!(world.fault(), Some(SessionError::There(CatalogError::Superseded)));
}

#[test]
fn an_answer_ends_only_the_faults_that_it_disproves() {
    let table =
        [(link_failure(), false), (SessionError::BothWritable, false), (SessionError::There(CatalogError::Busy), true)];
    for (fault, lasts) in table {
        let mut health = Health::default();
        health.set_fault(Some(fault));
        health.connect(0);
        assert_eq!(health.fault().is_some(), lasts);
    }
}

#[test]
fn a_fault_that_lasts_is_logged_once_and_counted_each_time() {
    for (level, expected) in [("INFO", vec![Notice::Faulty(link_failure())]), ("ERROR", Vec::new())] {
        let mut world = World::new();
        world.configure("log_level", level);
        world.is_link_up = false;
        world.run_for(SECOND);
        assert_eq!((world.logged.clone(), world.machine.health().failures()), (expected, 4));
    }
}

#[test]
fn dropped_cuts_are_tried_again_and_are_a_fault_only_in_the_end() {
    let mut world = World::settled();
    world.drops_cuts = true;
    world.write();
    world.run_for(CUT_PATIENCE - SECOND);
    assert_eq!(world.fault(), None);
    world.run_for(2 * SECOND);
    assert_eq!(world.fault(), Some(CatalogError::CutDropped.into()));
    world.drops_cuts = false;
    world.settle();
    assert!(world.is_in_sync() && !world.story().contains("Resume"));
    assert_eq!(world.logged.last(), Some(&Notice::WorksAgain));
}

#[test]
fn a_cut_that_creeps_forward_stays_pinned_and_one_that_does_not_is_unpinned() {
    for (mishap, stays_pinned) in [(Mishap::Halfway, true), (Mishap::Refused, false)] {
        let mut world = World::new();
        for _try in 0..100 {
            world.run_until("Deliver");
            world.step_with(Some(mishap));
            world.now += SECOND;
        }
        assert_eq!(!world.story().contains("Unpin"), stays_pinned, "{mishap:?}");
    }
}

#[test]
fn a_shard_that_arrives_ends_the_fault_before_the_cut_does() {
    let mut world = World::new();
    world.run_until("Deliver");
    world.tell(|machine, view| machine.memory.set_fault(Some(link_failure()), view));
    world.tell(Machine::shard_arrived);
    assert_eq!(world.fault(), None);
}

#[test]
fn a_paused_session_unpins_at_once_and_aims_anew_when_it_goes_on() {
    let mut world = World::new();
    world.run_until("Deliver");
    world.story();
    world.set_state(SessionState::Paused);
    world.settle();
    assert!(world.story().starts_with("Unpin") && !world.session().pinned);
    world.set_state(SessionState::Started);
    world.settle();
    assert_eq!(world.story(), "Resume Record Cut Mirror Deliver Record");
}

#[test]
fn a_paused_session_notes_its_lag_and_a_promotion() {
    let mut world = World::settled();
    world.set_state(SessionState::Paused);
    world.run_for(SECOND);
    assert_eq!(world.machine.health().behind_since(), None);
    let written = world.wall_clock();
    world.write();
    world.run_for(SECOND);
    assert_eq!(world.machine.health().behind_since(), Some(written));

    for (is_sending, fault) in [(true, Some(SessionError::BothWritable)), (false, None)] {
        world.tell(|machine, view| machine.heard_at_rest(&Standing { is_sending, ..Standing::default() }, view));
        assert_eq!(world.fault(), fault);
    }
}

#[test]
fn writes_are_stopped_after_a_quick_cut_or_after_enough_slow_ones() {
    let slow = CAUGHT_UP + SECOND;
    let mut switchover = Switchover::default();
    assert_eq!(switchover.next(Handing::Asked, slow), None);
    assert_eq!(switchover.next(Handing::Asked, CAUGHT_UP), Some(Handing::Frozen));
    for _round in 1..MAX_ROUNDS {
        assert_eq!(switchover.next(Handing::Asked, slow), None);
    }
    assert_eq!(switchover.next(Handing::Asked, slow), Some(Handing::Frozen));
    assert_eq!(switchover.next(Handing::Frozen, slow), Some(Handing::Given));
}
