//! Any order of writes, commands and faults. The model asserts what must hold at each step.

use proptest::prelude::*;

use super::*;

#[derive(Clone, Copy, Debug)]
enum Happening {
    Step(Option<Mishap>),
    Pass(Duration),
    Write,
    Ticket,
    Checkpoint,
    Snapshot,
    Link(bool),
    DropCuts(bool),
    Fence,
    State(SessionState),
    NewLeader,
    Switchover,
    Promotion,
    Failback,
}

fn happening() -> impl Strategy<Value = Happening> {
    use Happening::*;
    let mishap = prop::sample::select(vec![Mishap::Refused, Mishap::Halfway, Mishap::ReplyLost]);
    let state = prop::sample::select(vec![SessionState::Started, SessionState::Started, SessionState::Paused]);
    prop_oneof![
        120 => Just(Step(None)),
        12 => mishap.prop_map(|mishap| Step(Some(mishap))),
        4 => (0..90u64).prop_map(|seconds| Pass(Duration::from_secs(seconds))),
        20 => Just(Write),
        12 => prop::sample::select(vec![Ticket, Checkpoint, Snapshot]),
        4 => prop::bool::weighted(0.7).prop_map(Link),
        2 => prop::bool::weighted(0.3).prop_map(DropCuts),
        4 => prop::sample::select(vec![Fence, NewLeader]),
        3 => state.prop_map(State),
        3 => prop::sample::select(vec![Switchover, Promotion, Failback, Failback]),
    ]
}

fn live_through(happenings: &[Happening]) -> World {
    let mut world = World::new();
    for happening in happenings {
        match *happening {
            Happening::Step(mishap) => drop(world.step_with(mishap)),
            Happening::Pass(time) => world.now += time,
            Happening::Write => world.write(),
            Happening::Ticket => world.take_ticket(),
            Happening::Checkpoint => world.set_checkpoint(),
            Happening::Snapshot => world.snapshot(),
            Happening::Link(is_up) => world.is_link_up = is_up,
            Happening::DropCuts(drops) => world.drops_cuts = drops,
            Happening::Fence => world.fence(),
            Happening::State(state) => world.set_state(state),
            Happening::NewLeader => world.change_leader(),
            Happening::Switchover => world.ask_switchover(),
            Happening::Promotion => world.promote_peer(),
            Happening::Failback => world.demote_peer(),
        }
    }
    world
}

proptest! {
    #[test]
    fn once_the_faults_end_the_secondary_catches_up(happenings in prop::collection::vec(happening(), 0..300)) {
        let mut world = live_through(&happenings);
        world.is_link_up = true;
        world.drops_cuts = false;
        world.demote_peer();
        world.set_state(SessionState::Started);
        world.settle();
        prop_assert!(world.is_in_sync());
        prop_assert_ne!(world.session().is_sending, world.peer.is_sending);
        prop_assert_eq!((world.fault(), world.machine.health().behind_since()), (None, None));
        prop_assert_eq!((world.session().handing, world.session().target), (Handing::No, None));
        if world.mode == Mode::Sending {
            prop_assert_eq!(world.arrived, world.last_ticket());
            prop_assert!(world.session().checkpoint.is_none() || world.has_reached_checkpoint());
        }
    }

    #[test]
    fn a_dead_link_leaves_no_data_pinned_and_no_primary_frozen(happenings in prop::collection::vec(happening(), 0..300)) {
        let mut world = live_through(&happenings);
        world.is_link_up = false;
        world.drops_cuts = false;
        // A paused session tries a failed unpin again only when the catalog changes.
        world.configure("pin_timeout", "30s");
        world.run_for(world.session().settings().pin_timeout + 20 * SECOND);
        let session = world.session();
        prop_assert!(!(session.pinned && session.target.is_some()));
        prop_assert!(!matches!(session.handing, Handing::Asked | Handing::Frozen));
        prop_assert!(world.pauses().iter().all(|pause| *pause <= LONGEST_PAUSE.as_millis()));
    }
}
