//! All that lies outside the simulated processes: time, hosts, and what is due to happen to them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use shardvol_format::ShardId;
use shardvol_format::catalog::Command;
use shardvol_format::environment::Environment;

use crate::catalogs::{Raise, Stored};
use crate::consensus::Group;
use crate::disk::Disk;
use crate::history::History;
use crate::network::{Direction, Weather};
use crate::scenarios::Step;

/// In milliseconds.
pub type Time = u64;
pub type HostId = usize;
pub type Sim = Arc<Mutex<World>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostKind {
    /// Of the primary, which is site 0, or of the secondary.
    Node {
        site: usize,
    },
    Writer,
    /// Reads the secondary.
    Observer,
    /// Sets the sites up, and looks at them at the end. No fault touches it.
    Operator,
}

pub struct Host {
    pub kind: HostKind,
    /// Counts its processes. One that is not the latest can do nothing any more.
    pub life: u64,
    pub is_up: bool,
    pub is_frozen: bool,
    /// Its monotonic clock stands still while it is frozen, as in a suspended machine.
    pub loses_time: bool,
    /// How far its wall clock is off, in seconds.
    pub skew: i64,
    /// Added to each of its messages.
    pub lag: Time,
    pub disks: Vec<Disk>,
    pub catalog: Stored,
    pub is_done: bool,
}

/// One process of a host.
#[derive(Clone)]
pub struct Process {
    pub sim: Sim,
    pub host: HostId,
    pub life: u64,
}

/// What a host is woken for.
pub enum Due {
    Timers,
    Frame(Arc<Mutex<Direction>>),
    /// The kernel tells a brick that one of its pieces has gone.
    Notice(usize, ShardId),
}

/// What a scenario can wait for.
pub enum Event<'a> {
    /// The host has sent a call with this method number.
    Call(u16),
    /// The host, as its site's leader, has logged this.
    Logged(&'a Command),
    /// A compaction on the host has renamed its draft.
    Renamed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Setup,
    Faults,
    /// More faults, while only the operator works.
    Aftermath,
    /// All faults have ended, and everything must come to rest.
    Calm,
    Over,
}

/// What a scenario may fix. The seed decides the rest.
#[derive(Clone, Copy)]
pub struct Plan {
    /// Four nodes and two replica sets, so that replicas can move.
    pub has_spares: bool,
    pub has_session: bool,
    pub truncates: bool,
    pub closes_files: bool,
    /// Otherwise each writer only writes, syncs and reads a file of its own.
    pub roams: bool,
    /// Writers that roam also use directories, xattrs, locks and quotas.
    pub has_chores: bool,
    pub roles: Roles,
    pub takes_snapshots: bool,
    pub changes_layout: bool,
    pub is_encrypted: bool,
    /// For each site: its shards are erasure-coded a second or two after their last write.
    pub disperses: [bool; 2],
    /// The operator gives the root other pools and redundancies.
    pub changes_policy: bool,
    /// For each site.
    pub raises: [Raise; 2],
}

/// What the operator does with the two sites' roles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Roles {
    Stay,
    SwitchOver,
    FailOver,
}

pub struct World {
    pub now: Time,
    pub rng: SmallRng,
    pub plan: Plan,
    pub phase: Phase,
    pub hosts: Vec<Host>,
    pub groups: [Group; 2],
    pub weather: Weather,
    pub history: History,
    pub due: BTreeMap<(Time, HostId), Vec<Due>>,
    /// The streams of dead processes, by their numbers.
    pub orphaned: BTreeMap<u64, Arc<Mutex<Direction>>>,
    pub script: VecDeque<Step>,
    /// When the script's first step became the first.
    pub step_began: Time,
    /// The one host whose disks may lose or spoil what was synced.
    pub victim: HostId,
    /// A hash of every message, by which two runs are compared.
    pub trace: u64,
    pub failures: Vec<String>,
}

impl World {
    pub fn new(seed: u64, adjust: fn(&mut Plan)) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut plan = Plan {
            has_spares: rng.random_ratio(1, 5),
            has_session: true,
            truncates: true,
            closes_files: true,
            roams: true,
            has_chores: !seed.is_multiple_of(3),
            roles: Roles::Stay,
            takes_snapshots: rng.random_ratio(1, 3),
            is_encrypted: rng.random_ratio(1, 4),
            changes_layout: rng.random_ratio(1, 4),
            disperses: [matches!(seed % 13, 4 | 8), matches!(seed % 13, 8 | 12)],
            changes_policy: false,
            raises: [(); 2].map(|()| Raise::random(&mut rng)),
        };
        adjust(&mut plan);
        let sizes = [3 + usize::from(plan.has_spares), if rng.random_ratio(1, 8) { 3 } else { 1 }];
        let nodes = (0..2).flat_map(|site| std::iter::repeat_n(HostKind::Node { site }, sizes[site]));
        let host = |kind| Host {
            kind,
            life: 0,
            is_up: true,
            is_frozen: false,
            loses_time: false,
            skew: 0,
            lag: 0,
            disks: Vec::new(),
            catalog: Stored::default(),
            is_done: false,
        };
        let hosts = nodes
            .chain([HostKind::Writer, HostKind::Writer, HostKind::Observer, HostKind::Operator])
            .map(host)
            .collect();
        Self {
            now: 0,
            plan,
            phase: Phase::Setup,
            hosts,
            groups: [Group::new(0..sizes[0]), Group::new(sizes[0]..sizes[0] + sizes[1])],
            weather: Weather::default(),
            history: History::default(),
            due: BTreeMap::new(),
            orphaned: BTreeMap::new(),
            script: VecDeque::new(),
            step_began: 0,
            victim: rng.random_range(0..3),
            trace: 0,
            failures: Vec::new(),
            rng,
        }
    }

    pub fn has_faults(&self) -> bool {
        matches!(self.phase, Phase::Faults | Phase::Aftermath)
    }

    pub fn nodes(&self, site: usize) -> Range<HostId> {
        self.groups[site].nodes.clone()
    }

    pub fn writers(&self) -> Range<HostId> {
        self.groups[1].nodes.end..self.groups[1].nodes.end + 2
    }

    /// Every host but the operator's.
    pub fn mortals(&self) -> Range<HostId> {
        0..self.hosts.len() - 1
    }

    pub fn is_alive(&self, process: &Process) -> bool {
        self.hosts[process.host].is_up && self.hosts[process.host].life == process.life
    }

    pub fn schedule(&mut self, host: HostId, after: Time, due: Due) {
        self.due.entry((self.now + after.max(1), host)).or_default().push(due);
    }

    pub fn chance(&mut self, percent: u32) -> bool {
        self.rng.random_ratio(percent, 100)
    }

    pub fn pick(&mut self, range: Range<usize>) -> usize {
        self.rng.random_range(range)
    }
}

impl Process {
    /// Sleeps, and has the driver look at this host when the time is up.
    pub async fn pause(&self, time: Time) {
        self.sim.lock().schedule(self.host, time + 1, Due::Timers);
        tokio::time::sleep(Duration::from_millis(time)).await;
    }

    pub fn pick(&self, range: Range<usize>) -> usize {
        self.sim.lock().pick(range)
    }

    pub fn phase(&self) -> Phase {
        self.sim.lock().phase
    }
}

impl Environment for Process {
    fn random(&self) -> u64 {
        self.sim.lock().rng.random()
    }

    fn now(&self) -> SystemTime {
        let world = self.sim.lock();
        let seconds = 1_800_000_000u64.saturating_add_signed(world.hosts[self.host].skew);
        UNIX_EPOCH + Duration::from_secs(seconds) + Duration::from_millis(world.now)
    }

    fn delay(&self) -> Duration {
        let mut world = self.sim.lock();
        if !world.has_faults() || world.chance(80) {
            return Duration::ZERO;
        }
        let longest = if world.chance(2) { 1500 } else { 6 };
        let time = world.rng.random_range(1..longest);
        world.schedule(self.host, time + 1, Due::Timers);
        Duration::from_millis(time)
    }
}
