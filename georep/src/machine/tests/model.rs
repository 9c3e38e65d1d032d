//! A machine in a small world: its catalog, its runner and the other site, with a clock that only counts.
//!
//! A volume's content is the number of its writes. The world asserts what no order of events may bring about: a promise
//! to a waiter that the secondary does not keep, a cut whose data may be gone, a role that is given up too early.

use std::collections::BTreeMap;
use std::sync::Arc;

use shardvol_format::catalog::{Checkpoint, Peer, Remote, Snapshot};
use shardvol_format::{Credentials, RpcError, SnapshotId};

use super::*;

const OWN: SessionId = SessionId(1);
const OTHER: SessionId = SessionId(2);
/// What each call takes.
const LATENCY: Duration = Duration::from_millis(1);

pub fn link_failure() -> SessionError {
    RpcError::Unreachable { address: "far".to_owned(), cause: "it is cut off".to_owned() }.into()
}

/// What can befall one call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    Refused,
    /// Some of a delivery is staged. Any other call is refused.
    Halfway,
    /// It takes effect, and fails.
    ReplyLost,
}

pub struct World {
    pub machine: Machine,
    pub mode: Mode,
    /// The one that is under way.
    pub action: Action,
    pub now: Instant,
    /// Where the other end stands.
    pub peer: Standing,
    pub is_link_up: bool,
    pub drops_cuts: bool,
    pub has_writers: bool,
    /// The last ticket that has arrived, and the notices that were for the log.
    pub arrived: u64,
    pub logged: Vec<Notice>,

    site: Site,
    began: Instant,
    done: Vec<Action>,
    /// What the runner keeps track of while it waits.
    has_site_changed: bool,
    is_caught_up: bool,
    writes: u64,
    /// The writes before each cut, each ticket, and the checkpoint.
    cuts: BTreeMap<CutId, u64>,
    tickets: Vec<u64>,
    checkpoint: u64,
    /// The first failure since the mode began, or a round last succeeded.
    first_failure: Option<Instant>,
}

fn name(action: &Action) -> String {
    format!("{action:?}").chars().take_while(char::is_ascii_alphabetic).collect()
}

/// What a test looks at.
impl World {
    /// A session that has just been started, of a volume with one write.
    pub fn new() -> Self {
        let peer = Peer {
            named: Remote { address: "far".to_owned(), volume: "backup".to_owned() },
            session: OTHER,
            volume: VolumeId::default(),
            links: Vec::new(),
            credentials: Credentials { authority: Vec::new(), certificate: Vec::new(), key: Vec::new() },
        };
        let session =
            Session { state: SessionState::Started, position: Cut::default(), ..Session::new(OWN, peer, true) };
        let mut site = Site::default();
        let volume = Arc::make_mut(site.volumes.entry(VolumeId::default()).or_default());
        volume.sessions.insert(OWN, session);
        volume.epoch = CutId(1);
        let now = Instant::now();
        let mut world = Self {
            machine: Machine::default(),
            mode: Mode::Receiving,
            action: Action::AwaitMode,
            now,
            peer: Standing::default(),
            is_link_up: true,
            drops_cuts: false,
            has_writers: false,
            arrived: 0,
            logged: Vec::new(),
            site,
            began: now,
            done: Vec::new(),
            has_site_changed: false,
            is_caught_up: false,
            writes: 0,
            cuts: [(CutId(0), 0)].into(),
            tickets: vec![0],
            checkpoint: 0,
            first_failure: None,
        };
        world.write();
        world.enter();
        world
    }

    /// The same after its first sync.
    pub fn settled() -> Self {
        let mut world = Self::new();
        world.settle();
        world.done.clear();
        world
    }

    pub fn volume(&self) -> &VolumeState {
        &self.site.volumes[&VolumeId::default()]
    }

    pub fn volume_mut(&mut self) -> &mut VolumeState {
        self.has_site_changed = true;
        Arc::make_mut(self.site.volumes.get_mut(&VolumeId::default()).unwrap())
    }

    pub fn session(&self) -> &Session {
        &self.volume().sessions[&OWN]
    }

    pub fn session_mut(&mut self) -> &mut Session {
        self.volume_mut().sessions.get_mut(&OWN).unwrap()
    }

    pub fn standing(&self) -> Standing {
        let Session { is_sending, term, handing, .. } = *self.session();
        Standing { is_sending, term, handing, ..Standing::default() }
    }

    pub fn wall_clock(&self) -> Timestamp {
        (std::time::UNIX_EPOCH + (self.now - self.began)).into()
    }

    pub fn fault(&self) -> Option<SessionError> {
        self.machine.health().fault().cloned()
    }

    pub fn last_ticket(&self) -> u64 {
        self.tickets.len() as u64 - 1
    }

    pub fn is_in_sync(&self) -> bool {
        self.shown() == self.writes
    }

    pub fn has_reached_checkpoint(&self) -> bool {
        self.session().checkpoint.is_some_and(|checkpoint| checkpoint.reached.is_some())
    }

    /// The names of the actions that have ended since the last call.
    pub fn story(&mut self) -> String {
        Vec::from_iter(self.done.drain(..).map(|action| name(&action))).join(" ")
    }

    /// The sleeps among them, in milliseconds.
    pub fn pauses(&self) -> Vec<u128> {
        let pause = |action: &Action| if let Action::Sleep(pause) = action { Some(pause.as_millis()) } else { None };
        self.done.iter().filter_map(pause).collect()
    }

    /// The writes that the secondary shows.
    fn shown(&self) -> u64 {
        self.cuts[&self.peer.peer_cut]
    }
}

/// What users and operators do. What the catalog would refuse does nothing.
impl World {
    pub fn write(&mut self) {
        if !self.session().is_sending || self.session().handing == Handing::Frozen {
            return;
        }
        self.writes += 1;
        self.volume_mut().changed = self.volume().epoch;
        if std::mem::take(&mut self.is_caught_up) {
            self.tell(Machine::written);
        }
    }

    pub fn take_ticket(&mut self) {
        self.tickets.push(self.writes);
    }

    pub fn set_checkpoint(&mut self) {
        self.now += LATENCY;
        self.checkpoint = self.writes;
        self.session_mut().checkpoint = Some(Checkpoint { time: self.wall_clock(), reached: None });
    }

    pub fn snapshot(&mut self) {
        let cut = self.take_cut();
        let id = SnapshotId::random();
        self.volume_mut().snapshots.insert(id, Snapshot { id, cut, is_shared: true, ..Snapshot::default() });
    }

    pub fn configure(&mut self, key: &str, value: &str) {
        self.session_mut().reconfigured.insert(key.to_owned(), value.to_owned());
    }

    pub fn set_state(&mut self, state: SessionState) {
        let session = self.session_mut();
        if session.is_sending {
            session.state = state;
            if state != SessionState::Started {
                session.handing = Handing::No;
            }
        }
        self.follow_mode();
    }

    pub fn ask_switchover(&mut self) {
        if self.mode == Mode::Sending && self.session().handing == Handing::No && !self.peer.is_sending {
            self.session_mut().handing = Handing::Asked;
        }
    }

    /// The other end has switched over in its turn.
    pub fn take_role_back(&mut self) {
        self.peer.is_sending = false;
        self.peer.term += 1;
        self.session_mut().is_sending = true;
        self.session_mut().term = self.peer.term;
        self.follow_mode();
    }

    pub fn promote_peer(&mut self) {
        if !self.peer.is_sending {
            self.peer.is_sending = true;
            self.peer.term += 1;
            self.peer.staging = None;
            self.fence();
        }
    }

    pub fn demote_peer(&mut self) {
        if self.peer.is_sending && self.session().is_sending {
            self.peer.is_sending = false;
            self.peer.is_diverged = true;
        }
    }

    pub fn demote(&mut self) {
        self.session_mut().is_sending = false;
        self.follow_mode();
    }

    /// The secondary refuses the present sender from now on.
    pub fn fence(&mut self) {
        self.peer.sender.0 += 1;
    }

    pub fn change_leader(&mut self) {
        self.machine = Machine::default();
        self.enter();
    }
}

/// The runner.
impl World {
    pub fn tell<T>(&mut self, input: impl FnOnce(&mut Machine, &View) -> T) -> T {
        let view = View {
            id: OWN,
            volume: VolumeId::default(),
            site: &self.site,
            ticket: self.last_ticket(),
            now: self.now,
            wall_clock: self.wall_clock(),
        };
        let output = input(&mut self.machine, &view);
        for notice in self.machine.take_notices() {
            let Notice::TicketArrived(ticket) = notice else {
                self.logged.push(notice);
                continue;
            };
            assert!(ticket >= self.arrived && self.shown() >= self.tickets[ticket as usize], "a ticket is early");
            self.arrived = ticket;
            self.first_failure = None;
        }
        output
    }

    /// Ends the action that is under way. Says whether it could, or whether that waits for something to happen.
    pub fn step(&mut self) -> bool {
        self.step_with(None)
    }

    pub fn step_with(&mut self, mishap: Option<Mishap>) -> bool {
        let action = self.action.clone();
        let outcome = match &action {
            Action::AwaitMode => None,
            Action::AwaitChange => std::mem::take(&mut self.has_site_changed).then_some(Ok(Event::Done)),
            Action::Idle(idle) => self.idle(idle),
            Action::Sleep(pause) => {
                self.now += *pause;
                Some(Ok(Event::Done))
            }
            call => Some(self.call(call, mishap)),
        };
        let Some(outcome) = outcome else { return false };
        let finds_both_writable = action == Action::Resume && self.peer.is_sending;
        if outcome.is_err() || finds_both_writable {
            self.first_failure.get_or_insert(self.now);
        }
        self.done.push(action);
        let next = self.tell(|machine, view| machine.step(outcome.unwrap_or_else(Event::Failed), view));
        self.begin(next);
        self.follow_mode();
        true
    }

    /// Goes on until the machine only waits.
    pub fn settle(&mut self) {
        assert!((0..10_000).any(|_| !self.step()), "it does not come to rest");
    }

    /// Goes on until an action of this name is under way.
    pub fn run_until(&mut self, wanted: &str) {
        assert!((0..10_000).any(|_| name(&self.action) == wanted || !self.step()), "it never comes to {wanted}");
        assert_eq!(name(&self.action), wanted);
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end && self.step() {}
        self.now = self.now.max(end);
    }

    fn enter(&mut self) {
        let (mode, action) = self.tell(Machine::enter).unwrap();
        self.mode = mode;
        self.first_failure = None;
        self.begin(action);
    }

    fn follow_mode(&mut self) {
        if self.action == Action::Reenter || self.mode.is_over(&self.site, OWN) {
            self.enter();
        }
    }

    fn begin(&mut self, action: Action) {
        self.is_caught_up = matches!(&action, Action::Idle(idle) if !self.volume().has_changed_since(idle.position));
        if self.is_caught_up {
            assert!(self.is_in_sync(), "status would show no lag");
            self.machine.caught_up();
        }
        self.action = action;
    }

    fn idle(&mut self, idle: &Idle) -> Option<Outcome<Event>> {
        if self.last_ticket() > idle.ticket || idle.has_errand(&self.site, OWN) {
            return Some(Ok(Event::Done));
        }
        if self.volume().has_changed_since(idle.position) {
            self.now = self.now.max(idle.due);
            return Some(Ok(Event::Done));
        }
        let checked = if self.is_link_up { idle.check(&self.peer) } else { Err(link_failure()) };
        checked.err().map(Err)
    }

    fn call(&mut self, action: &Action, mishap: Option<Mishap>) -> Outcome<Event> {
        use Action::{AskStanding, Deliver, Mirror, Resume, TakeOver};
        self.now += LATENCY;
        let is_there = matches!(action, Resume | AskStanding | Mirror { .. } | Deliver { .. } | TakeOver { .. });
        let failure = if is_there { link_failure() } else { CatalogError::NoSession.into() };
        match (action, mishap) {
            _ if is_there && !self.is_link_up => Err(failure),
            (Deliver { stage, .. }, Some(Mishap::Halfway)) => self.stage(stage).and(Err(failure)),
            (_, Some(Mishap::Refused | Mishap::Halfway)) => Err(failure),
            (_, Some(Mishap::ReplyLost)) => self.apply(action).and(Err(failure)),
            (_, None) => self.apply(action),
        }
    }
}

/// The catalogs of both sites.
impl World {
    fn apply(&mut self, action: &Action) -> Outcome<Event> {
        match *action {
            Action::Resume => {
                self.fence();
                return Ok(Event::Stands(self.peer.clone()));
            }
            Action::AskStanding => return Ok(Event::Stands(self.peer.clone())),
            Action::Deliver { ref stage, .. } => {
                self.stage(stage)?;
                self.peer = Standing { peer_cut: stage.to.id, staging: None, is_diverged: false, ..self.peer.clone() };
                return Ok(Event::Stands(self.peer.clone()));
            }
            Action::AimAtSnapshot => return Ok(self.aim(self.next_snapshot())),
            Action::Cut { .. } if self.drops_cuts || self.next_snapshot().is_some() => {
                return Err(CatalogError::CutDropped.into());
            }
            Action::Cut { since } => {
                let cut = self.volume().has_changed_since(since).then(|| self.take_cut());
                return Ok(self.aim(cut));
            }
            Action::Record { ref peer, keeps_target } => self.record(peer, keeps_target),
            Action::Mirror { sender, .. } => plan::check_sender(sender, &self.peer)?,
            Action::ReachCheckpoint { time } => self.reach_checkpoint(time),
            Action::SetHanding { term, handing } => self.set_handing(term, handing)?,
            Action::TakeOver { term } => {
                assert!(!self.session().is_sending && self.is_in_sync(), "the role is handed over too early");
                self.peer.is_sending = true;
                self.peer.term = self.peer.term.max(term);
            }
            Action::Unpin => {
                let pin_timeout = self.session().settings().pin_timeout;
                let is_overdue = self.first_failure.is_some_and(|since| self.now - since >= pin_timeout);
                assert!(self.mode == Mode::Resting || is_overdue, "a cut is unpinned too early");
                self.session_mut().pinned = false;
            }
            _ => unreachable!("{action:?} is no call"),
        }
        Ok(Event::Done)
    }

    fn next_snapshot(&self) -> Option<Cut> {
        self.volume().next_shared(self.session().position.id)
    }

    fn take_cut(&mut self) -> Cut {
        let cut = Cut { id: self.volume().epoch, time: self.wall_clock() };
        self.volume_mut().epoch.0 += 1;
        self.cuts.insert(cut.id, self.writes);
        cut
    }

    fn aim(&mut self, target: Option<Cut>) -> Event {
        let session = self.session_mut();
        assert_eq!(session.target, None, "it aims at two cuts");
        session.target = target;
        session.pinned |= target.is_some();
        Event::Aimed(target)
    }

    fn stage(&mut self, stage: &Stage) -> Outcome {
        assert!(self.session().pinned && self.session().target == Some(stage.to), "the cut's data may be gone");
        plan::check_sender(stage.sender, &self.peer)?;
        assert!(!self.peer.is_sending, "a writable volume is overwritten");
        assert_eq!((stage.session, stage.from), (OTHER, self.peer.peer_cut), "it begins at a cut that is not shown");
        self.peer.staging = Some(stage.to.id);
        self.peer.arrivals += 1;
        Ok(())
    }

    fn record(&mut self, peer: &Standing, keeps_target: bool) {
        let session = self.session_mut();
        session.term = session.term.max(peer.term);
        session.position = session.target.take_if(|target| target.id == peer.peer_cut).unwrap_or(session.position);
        session.target.take_if(|_| !keeps_target);
        assert_eq!(session.position.id, peer.peer_cut, "the common cut was forgotten");
    }

    fn reach_checkpoint(&mut self, time: Timestamp) {
        if self.session().checkpoint.is_some_and(|checkpoint| checkpoint.time == time) {
            assert!(self.shown() >= self.checkpoint, "a checkpoint is early");
            self.session_mut().checkpoint = Some(Checkpoint { time, reached: Some(self.wall_clock()) });
        }
    }

    fn set_handing(&mut self, term: u64, handing: Handing) -> Result<(), CatalogError> {
        let has_writers = self.has_writers;
        let has_changed = self.volume().has_changed_since(self.session().position.id);
        let session = self.session_mut();
        match (session.handing, handing) {
            _ if session.term != term => return Err(CatalogError::Superseded),
            (Handing::Asked, Handing::Frozen) if !has_writers => {}
            (Handing::Frozen, Handing::Given) if session.target.is_none() && !has_changed => {
                session.is_sending = false;
                session.term += 1;
            }
            (_, Handing::No) => {}
            _ => return Err(CatalogError::Busy),
        }
        session.handing = handing;
        Ok(())
    }
}
