//! The simulation's scenarios that concern a session, as the primary's machine lives through them.

use super::*;
use crate::admin::FailBack;
use crate::roles::plan::{Side, check_not_called_off, gives_way, has_switched_over};

/// A session that is about to deliver a cut, and that cut.
fn delivering() -> (World, Cut) {
    let mut world = World::settled();
    world.write();
    world.run_until("Deliver");
    world.story();
    let target = world.session().target.unwrap();
    (world, target)
}

#[test]
fn the_secondary_dies_while_staging_and_gets_the_same_cut_under_a_new_fence() {
    let (mut world, target) = delivering();
    let shown = world.session().position;
    let fence = world.peer.sender;
    world.take_ticket();
    world.step_with(Some(Mishap::Halfway));
    world.is_link_up = false;
    world.run_for(5 * SECOND);
    assert_eq!((world.session().position, world.arrived), (shown, 0));

    world.is_link_up = true;
    world.run_until("Deliver");
    let Action::Deliver { peer, stage } = &world.action else { unreachable!() };
    assert_eq!((stage.from, stage.to, peer.staging), (shown.id, target, Some(target.id)));
    assert!(stage.sender > fence);
    world.settle();
    assert!(world.is_in_sync() && world.arrived == 1);
}

#[test]
fn the_secondary_dies_after_its_commit_and_is_not_sent_the_cut_again() {
    let (mut world, target) = delivering();
    world.step_with(Some(Mishap::ReplyLost));
    world.settle();
    assert_eq!(world.story(), "Deliver Sleep Resume Record Cut Mirror AskStanding");
    assert_eq!(world.session().position, target);
}

#[test]
fn the_link_dies_with_a_cut_in_transit_and_a_newer_one_replaces_it_once_it_is_unpinned() {
    let (mut world, target) = delivering();
    let shown = world.session().position.id;
    world.step_with(Some(Mishap::Halfway));
    let died = world.now;
    world.is_link_up = false;
    world.write();
    world.run_until("Unpin");
    let pin_timeout = world.session().settings().pin_timeout;
    assert!((pin_timeout..pin_timeout + LONGEST_PAUSE + SECOND).contains(&(world.now - died)));
    world.run_for(60 * SECOND);
    assert_eq!(world.story().matches("Unpin").count(), 1);

    world.is_link_up = true;
    world.run_until("Deliver");
    let Action::Deliver { peer, stage } = &world.action else { unreachable!() };
    assert!(stage.from == shown && stage.to.id > target.id);
    assert_eq!(peer.staging, Some(target.id), "what has arrived is still there");
    world.settle();
    assert!(world.is_in_sync() && world.fault().is_none());
}

#[test]
fn after_a_failover_nothing_is_sent_until_a_failback_makes_the_old_primary_the_secondary() {
    let (mut world, _) = delivering();
    world.promote_peer();
    world.step();
    world.story();
    world.run_for(30 * SECOND);
    assert!(world.story().split(' ').all(|action| ["Resume", "Sleep"].contains(&action)));
    assert_eq!(world.fault(), Some(SessionError::BothWritable));

    let call = FailBack { session: world.session().id, keep_old: false, dry_run: false };
    assert_eq!(gives_way(&call, &world.standing(), &world.peer), Ok(Side::Here));
    world.demote();
    assert_eq!((world.mode, world.fault(), world.machine.health().behind_since()), (Mode::Receiving, None, None));
}

#[test]
fn after_a_failback_the_end_that_stays_takes_a_new_cut_though_it_has_not_changed() {
    let mut world = World::settled();
    let common = world.session().position.id;
    world.promote_peer();
    world.run_for(30 * SECOND);
    world.demote_peer();
    world.run_until("Deliver");
    let Action::Deliver { peer, stage } = &world.action else { unreachable!() };
    assert!(peer.is_diverged && stage.from == common && stage.to.id > common);
    world.settle();
    assert!(!world.peer.is_diverged && world.fault().is_none());
}

#[test]
fn switchovers_go_back_and_forth_and_send_the_last_writes_first() {
    let mut world = World::settled();
    for term in [0, 2] {
        world.ask_switchover();
        world.run_until("SetHanding");
        assert_eq!(world.action, Action::SetHanding { term, handing: Handing::Frozen });
        world.write();
        world.story();
        assert_eq!(has_switched_over(term, &world.standing(), &world.peer), Ok(false));
        world.settle();
        assert_eq!(world.story(), "SetHanding Cut Deliver Record SetHanding TakeOver SetHanding");
        assert_eq!(has_switched_over(term, &world.standing(), &world.peer), Ok(true));
        assert!(world.mode == Mode::Receiving && world.peer.is_sending && world.is_in_sync());

        world.take_role_back();
        world.settle();
        assert_eq!(world.mode, Mode::Sending);
    }
}

#[test]
fn a_switchover_waits_for_writers_to_close_and_that_is_no_fault() {
    let mut world = World::settled();
    world.has_writers = true;
    world.ask_switchover();
    world.run_for(5 * SECOND);
    assert_eq!((world.session().handing, world.fault()), (Handing::Asked, None));
    world.has_writers = false;
    world.settle();
    assert_eq!(world.mode, Mode::Receiving);
}

#[test]
fn a_switchover_is_called_off_if_the_link_dies_before_the_role_is_given_up() {
    let mut world = World::settled();
    world.ask_switchover();
    world.run_until("SetHanding");
    world.step();
    assert_eq!(world.session().handing, Handing::Frozen);
    world.is_link_up = false;
    world.run_for(SECOND);
    let outcome = check_not_called_off(0, &world.standing(), world.machine.called_off().cloned());
    assert_eq!(outcome, Err(SessionError::Aborted { cause: link_failure().to_string() }));
    world.machine.switchover_asked();
    assert_eq!(world.machine.called_off(), None);
}

#[test]
fn a_role_that_was_given_up_is_offered_until_the_link_is_back() {
    let mut world = World::settled();
    world.ask_switchover();
    world.run_until("TakeOver");
    world.is_link_up = false;
    world.run_for(300 * SECOND);
    assert!(!world.session().is_sending && !world.peer.is_sending && world.fault().is_some());
    assert!(world.pauses().iter().all(|pause| *pause == OFFER_PAUSE.as_millis()));
    world.is_link_up = true;
    world.settle();
    assert!(world.mode == Mode::Receiving && world.peer.is_sending && world.fault().is_none());
}
