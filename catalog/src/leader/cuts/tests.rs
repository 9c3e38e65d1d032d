//! Attempts at a cut, with writers that answer, are slow, give up or die.

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use shardvol_format::catalog::{CatalogError, Cut, Progress, Purpose, Written};
use shardvol_format::stored::rows::Writer;
use shardvol_format::{ClientId, CutId, Gfid, SessionId, Timestamp};
use tokio::time::Instant;

use super::attempt::{Action, Attempt};
use super::backoff::Backoff;
use crate::leader::fixtures::{A, B, abandoned, gfid, leased, volume, writer};
use crate::leader::questions::round::Round;
use crate::state::Outcome;

const SINCE: CutId = CutId(3);
const TIME: Timestamp = Timestamp { seconds: 0, nanos: 0 };
const CUT: Cut = Cut { id: CutId(4), time: TIME };
const DROPPED: Outcome<Option<Cut>> = Err(CatalogError::CutDropped);

/// What a client with one open file does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Conduct {
    Sound,
    /// It died earlier, and has not been recovered.
    Abandoned,
    /// It has not acknowledged the last pause.
    Deaf,
    /// It misses every pause, but closes its file when that is recalled.
    Slow,
    /// It misses every pause, and keeps its file.
    Stuck,
    /// It pauses, and goes on before the cut is logged.
    Impatient,
    /// It pauses, and is never heard of again.
    Dying,
    /// It pauses, and cannot make its notes durable.
    Unsound,
}

/// What one attempt has done.
#[derive(Default)]
struct Trace {
    closed_gate: bool,
    sidelined: Vec<ClientId>,
    pause: Option<(Vec<ClientId>, Duration)>,
    noted: Option<Vec<Progress>>,
    completed: bool,
    dropped: bool,
}

/// A volume's writers, and what the leader remembers of its pauses.
struct Model {
    backoff: Backoff,
    clients: BTreeMap<ClientId, Conduct>,
    /// As in the log, with the notes of a pause taken in.
    changed: CutId,
}

fn note(client: ClientId) -> Progress {
    let written = Written { writes: 1, size: 1, reserved: 0, mtime: TIME };
    Progress { file: leased(client.0), written, shards: Vec::new() }
}

fn writers(clients: &BTreeMap<ClientId, Conduct>) -> Vec<(Gfid, Writer)> {
    let lease = |(client, conduct): (&ClientId, &Conduct)| {
        let lease =
            if *conduct == Conduct::Abandoned { abandoned(*client, client.0) } else { writer(*client, client.0) };
        (gfid(client.0 as u8), lease)
    };
    clients.iter().map(lease).collect()
}

/// The answers of all who give one, as the driver gathers them.
fn gather<T>(
    asked: &[ClientId],
    answer: impl Fn(ClientId) -> Option<T>,
) -> Result<BTreeMap<ClientId, T>, Vec<ClientId>> {
    let mut round = Round::new(asked);
    for client in asked {
        answer(*client).into_iter().for_each(|answer| round.hear(*client, answer));
    }
    round.end()
}

impl Model {
    /// The clients are `A`, `B` and so on.
    fn new(conducts: &[Conduct]) -> Self {
        let clients = (1..).map(ClientId).zip(conducts.iter().copied()).collect();
        Self { backoff: Backoff::default(), clients, changed: CUT.id }
    }

    fn attempt(&mut self) -> (Outcome<Option<Cut>>, Trace) {
        let Self { backoff, clients, changed } = self;
        let now = Instant::now();
        let mut trace = Trace::default();
        let (mut attempt, mut action) = Attempt::begin(backoff, volume(), &Purpose::Session(SessionId(1)), SINCE);
        loop {
            assert!(matches!(action, Action::End(Ok(_))) == attempt.has_succeeded());
            action = match action {
                Action::Screen => attempt.screened(&writers(clients), |client| clients[&client] == Conduct::Deaf),
                Action::CloseGate => {
                    trace.closed_gate = true;
                    attempt.gate_closed()
                }
                Action::FindSlowFiles => attempt.found_slow_files(&writers(clients), now),
                Action::Sideline { files, .. } => {
                    trace.sidelined = files.into_iter().map(|(_, client)| client).collect();
                    clients.retain(|client, conduct| !trace.sidelined.contains(client) || *conduct == Conduct::Stuck);
                    let is_kept = trace.sidelined.iter().any(|client| clients.contains_key(client));
                    attempt.sidelined(if is_kept { Err(CatalogError::Busy) } else { Ok(()) })
                }
                Action::FindWriters => attempt.found_writers(&writers(clients), Ok(*changed), now),
                Action::Pause { clients: asked, deadline } => {
                    assert!(trace.closed_gate, "a lease could be granted during the pause");
                    let is_in_time = |client| !matches!(clients[&client], Conduct::Slow | Conduct::Stuck);
                    let notes = gather(&asked, |client| is_in_time(client).then(|| vec![note(client)]));
                    trace.pause = Some((asked, deadline - now));
                    match notes {
                        Ok(notes) => attempt.paused(notes),
                        Err(late) => attempt.missed(late),
                    }
                }
                Action::Log(command) => {
                    assert!(command.paused.iter().eq(clients.keys()));
                    let cut = (*changed > command.since).then_some(CUT);
                    trace.noted = cut.map(|_| command.notes);
                    attempt.logged(cut)
                }
                Action::Resume(cut) => attempt.resumed(
                    cut,
                    clients.values().filter(|conduct| **conduct != Conduct::Impatient).count(),
                    now,
                ),
                Action::AwaitSettling { cut, .. } => {
                    let answer = |client| match clients[&client] {
                        Conduct::Dying => None,
                        conduct => Some(conduct != Conduct::Unsound),
                    };
                    attempt.settled(cut, &gather(&Vec::from_iter(clients.keys().copied()), answer).unwrap_or_default())
                }
                Action::Complete(cut) => {
                    trace.completed = true;
                    attempt.completed(cut)
                }
                Action::Drop(_) => {
                    trace.dropped = true;
                    attempt.dropped()
                }
                Action::End(outcome) => return (outcome, trace),
            };
        }
    }

    /// How many milliseconds the writers got in each of so many attempts.
    fn pauses(&mut self, attempts: usize) -> Vec<u128> {
        (0..attempts).map(|_| self.attempt().1.pause.unwrap().1.as_millis()).collect()
    }
}

#[test]
fn one_writer_decides_how_far_a_cut_gets() {
    // Its conduct, the outcome, whether the other writer is paused, and whether the cut is logged.
    let table = [
        (Conduct::Sound, Ok(Some(CUT)), true, true),
        (Conduct::Deaf, DROPPED, false, false),
        (Conduct::Abandoned, Err(CatalogError::Recovering), false, false),
        (Conduct::Slow, DROPPED, true, false),
        (Conduct::Impatient, DROPPED, true, true),
        (Conduct::Dying, DROPPED, true, true),
        (Conduct::Unsound, DROPPED, true, true),
    ];
    for (conduct, expected, is_paused, is_logged) in table {
        let (outcome, trace) = Model::new(&[Conduct::Sound, conduct]).attempt();
        assert_eq!(outcome, expected, "{conduct:?}");
        assert_eq!(trace.closed_gate, conduct != Conduct::Deaf, "{conduct:?}");
        assert_eq!(trace.pause.is_some(), is_paused, "{conduct:?}");
        assert_eq!(trace.noted, is_logged.then(|| vec![note(A), note(B)]), "{conduct:?}");
    }
}

#[test]
fn a_volume_that_has_not_changed_takes_no_cut_though_its_writers_must_be_asked() {
    for conducts in [&[][..], &[Conduct::Sound]] {
        let (outcome, trace) = Model { changed: SINCE, ..Model::new(conducts) }.attempt();
        assert_eq!(outcome, Ok(None));
        assert_eq!(trace.pause.is_some(), !conducts.is_empty());
    }
}

#[test]
fn a_volume_that_has_changed_takes_a_cut_with_no_writers() {
    assert_eq!(Model::new(&[]).attempt().0, Ok(Some(CUT)));
}

#[test]
fn a_client_with_many_files_is_paused_once() {
    let now = Instant::now();
    let writers = [(gfid(1), writer(B, 1)), (gfid(2), writer(A, 2)), (gfid(3), writer(B, 3))];
    let mut backoff = Backoff::default();
    let (mut attempt, _) = Attempt::begin(&mut backoff, volume(), &Purpose::Session(SessionId(1)), SINCE);
    attempt.screened(&writers, |_| false);
    attempt.gate_closed();
    let action = attempt.found_writers(&writers, Ok(SINCE), now);
    assert!(matches!(action, Action::Pause { clients, .. } if clients == [A, B]));
}

/// The scenario `a-writer-dies-during-a-cut`.
#[test]
fn a_cut_whose_writer_dies_is_dropped_and_none_is_taken_before_recovery() {
    let mut model = Model::new(&[Conduct::Sound, Conduct::Dying]);
    let (outcome, trace) = model.attempt();
    assert_eq!(outcome, DROPPED);
    assert!(trace.dropped && !trace.completed);
    model.clients.insert(B, Conduct::Abandoned);
    assert_eq!(model.attempt().0, Err(CatalogError::Recovering));
    model.clients.remove(&B);
    assert_eq!(model.attempt().0, Ok(Some(CUT)));
}

/// The scenario `a-slow-client-misses-every-pause`, with a client that gives way.
#[test]
fn the_pause_grows_until_a_slow_client_must_close_its_files_and_then_shrinks() {
    let mut model = Model::new(&[Conduct::Sound, Conduct::Slow]);
    assert_eq!(model.pauses(4), [100, 200, 400, 800]);
    let (outcome, trace) = model.attempt();
    assert_eq!(outcome, Ok(Some(CUT)));
    assert_eq!(trace.sidelined, [B]);
    assert_eq!(trace.pause, Some((vec![A], Duration::from_millis(800))));
    assert_eq!(model.pauses(4), [400, 200, 100, 100]);
}

/// The scenario `a-slow-client-misses-every-pause`, with a client that does not. The roster's tests go on from here.
#[test]
fn a_slow_client_that_keeps_its_files_is_sidelined_and_nobody_is_paused_for_it() {
    let mut model = Model::new(&[Conduct::Sound, Conduct::Stuck]);
    assert_eq!(model.pauses(4), [100, 200, 400, 800]);
    let (outcome, trace) = model.attempt();
    assert_eq!(outcome, DROPPED);
    assert_eq!(trace.sidelined, [B]);
    assert_eq!(trace.pause, None);
}

fn conducts() -> impl Strategy<Value = Vec<Conduct>> {
    use Conduct::*;
    let faulty = prop::sample::select(vec![Abandoned, Deaf, Slow, Slow, Stuck, Stuck, Impatient, Dying, Unsound]);
    prop::collection::vec(prop_oneof![Just(Sound), faulty], 0..4)
}

proptest! {
    /// Each set of writers stays for some attempts.
    #[test]
    fn a_cut_completes_only_when_every_noted_writer_has_settled(
        periods in prop::collection::vec((conducts(), 1..7), 1..6),
    ) {
        let mut model = Model::new(&[]);
        let mut last_pause = Duration::ZERO;
        for (conducts, attempts) in periods {
            model.clients = Model::new(&conducts).clients;
            for _ in 0..attempts {
                let (outcome, trace) = model.attempt();
                let all_are_sound = model.clients.values().all(|conduct| *conduct == Conduct::Sound);
                prop_assert_eq!(trace.completed, all_are_sound);
                prop_assert_eq!(outcome == Ok(Some(CUT)), trace.completed);
                prop_assert_eq!(trace.dropped, trace.noted.is_some() && !trace.completed);
                prop_assert!(trace.sidelined.is_empty() || last_pause == Duration::from_millis(800));
                if let Some((_, pause)) = trace.pause {
                    prop_assert!((100..=800).contains(&pause.as_millis()));
                    last_pause = pause;
                }
            }
        }
    }
}
