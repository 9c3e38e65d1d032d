//! Scripts of faults. Most follow one way in which the design could break a promise, while the seed
//! varies the workload, the settings and the timing around it.

use shardvol_format::Call;
use shardvol_format::brick::{Append, CatchUp, Commit, Recode};
use shardvol_format::catalog::{Command, Paused};

use crate::world::{Event, HostId, Phase, Plan, Roles, Time, World};

/// How long a step waits for its event, unless it says otherwise.
const PATIENCE: Time = 30_000;
/// Long enough for a silent client to expire and for its shards to be recovered.
const EXPIRY: Time = 13_000;

pub struct Scenario {
    pub name: &'static str,
    pub(crate) plan: fn(&mut Plan),
    pub(crate) script: fn(&mut World) -> Vec<Step>,
}

/// It acts at its event, on the host that caused that, or else when its time is up.
pub struct Step {
    time: Time,
    event: Option<fn(&Event) -> bool>,
    /// The events that pass first.
    skip: usize,
    /// The scenario is incomplete if the event does not come. A random fault strikes either way.
    needs_event: bool,
    act: fn(&mut World, HostId),
}

fn after(time: Time, act: fn(&mut World, HostId)) -> Step {
    Step { time, event: None, skip: 0, needs_event: false, act }
}

fn at(world: &mut World, event: fn(&Event) -> bool, act: fn(&mut World, HostId)) -> Step {
    Step { time: PATIENCE, event: Some(event), skip: world.pick(0..4), needs_event: true, act }
}

/// The scenario is incomplete unless this happens in time.
fn expect(time: Time, event: fn(&Event) -> bool) -> Step {
    Step { time, event: Some(event), skip: 0, needs_event: true, act: |_, _| {} }
}

fn calls<C: Call>(event: &Event) -> bool {
    matches!(event, Event::Call(method) if *method == C::METHOD)
}

macro_rules! logs {
    ($command:pat) => {
        |event| matches!(event, Event::Logged($command))
    };
}

impl World {
    pub fn enter(&mut self, phase: Phase) {
        (self.phase, self.step_began) = (phase, self.now);
    }

    fn take_step(&mut self, host: HostId) {
        self.step_began = self.now;
        if let Some(step) = self.script.pop_front() {
            (step.act)(self, host);
        }
    }

    pub fn witness(&mut self, host: HostId, event: &Event) {
        let has_faults = self.has_faults();
        let is_awaited = |step: &&mut Step| has_faults && step.event.is_some_and(|matches| matches(event));
        if let Some(step) = self.script.front_mut().filter(is_awaited) {
            match step.skip.checked_sub(1) {
                Some(skip) => step.skip = skip,
                None => self.take_step(host),
            }
        }
    }

    pub fn follow_script(&mut self) {
        match self.script.front() {
            _ if !self.has_faults() => {}
            Some(step) if self.now < self.step_began + step.time => {}
            Some(step) => {
                self.history.missed_steps += usize::from(step.needs_event);
                self.take_step(self.writers().start);
            }
            None => {
                self.end_faults();
                self.enter(Phase::Calm);
            }
        }
    }

    fn kill_writers(&mut self) {
        self.writers().for_each(|host| self.kill(host));
    }

    /// The primary's nodes that are not the victim.
    fn others(&self) -> [HostId; 2] {
        [(self.victim + 1) % 3, (self.victim + 2) % 3]
    }
}

fn revive(world: &mut World, _: HostId) {
    world.reconnect();
    world.revive_all();
}

pub fn random_faults(world: &mut World) -> Vec<Step> {
    let mut steps = Vec::new();
    for _ in 0..world.pick(1..6) {
        let is_work =
            |event: &Event| calls::<Append>(event) || calls::<Commit>(event) || !matches!(event, Event::Call(_));
        steps.push(Step {
            time: 2000,
            event: Some(is_work),
            skip: world.pick(0..60),
            needs_event: false,
            act: World::strike,
        });
        if world.chance(60) {
            let longest = [300, 3000, 3000, 14_000][world.pick(0..4)];
            steps.push(after(world.pick(0..longest) as Time, revive));
        }
    }
    steps
}

fn as_it_comes(_: &mut Plan) {}

fn three_nodes(plan: &mut Plan) {
    plan.has_spares = false;
}

pub static SCENARIOS: &[Scenario] = &[
    Scenario { name: "random-faults", plan: as_it_comes, script: random_faults },
    Scenario { name: "failover-and-failback", plan: |plan| plan.roles = Roles::FailOver, script: random_faults },
    Scenario { name: "switchovers", plan: |plan| plan.roles = Roles::SwitchOver, script: random_faults },
    Scenario {
        name: "bricks-come-and-go",
        plan: |plan| plan.changes_layout = true,
        script: |world| {
            let mut steps = vec![at(world, logs!(Command::ExpectCopies(_) | Command::Relocate(_)), World::strike)];
            steps.push(after(world.pick(0..3000) as Time, revive));
            steps.extend(random_faults(world));
            steps
        },
    },
    Scenario {
        name: "crashes-around-a-conversion",
        plan: |plan| plan.disperses = [true, plan.takes_snapshots || plan.changes_layout],
        script: |world| {
            let converts = |event: &Event| {
                calls::<Recode>(event)
                    || matches!(
                        event,
                        Event::Logged(Command::Finalize(_) | Command::ExpectCopies(_) | Command::Relocate(_))
                    )
            };
            let mut steps = Vec::new();
            for _ in 0..3 {
                let crash: fn(&mut World, HostId) =
                    [World::strike, World::cut_power, |world: &mut World, _| world.cut_power_of_primary()]
                        [world.pick(0..3)];
                steps.push(Step { skip: world.pick(0..16), ..at(world, converts, crash) });
                steps.push(after(world.pick(0..3000) as Time, revive));
            }
            steps.extend(random_faults(world));
            steps
        },
    },
    Scenario {
        name: "files-change-their-pool",
        plan: |plan| plan.changes_policy = true,
        script: |world| {
            let mut steps = vec![at(world, logs!(Command::SetPolicy(_)), |_, _| {})];
            steps.push(at(world, logs!(Command::ExpectCopies(_) | Command::Relocate(_)), World::strike));
            steps.push(after(world.pick(0..3000) as Time, revive));
            steps.extend(random_faults(world));
            steps
        },
    },
    Scenario {
        name: "power-cut-of-the-site",
        plan: as_it_comes,
        script: |world| {
            vec![
                at(world, calls::<Commit>, |_, _| {}),
                after(world.pick(0..1500) as Time, |world, _| world.cut_power_of_primary()),
            ]
        },
    },
    Scenario {
        name: "an-abandoned-tail-returns",
        plan: three_nodes,
        script: |world| {
            let only_the_victim_gets_more = |world: &mut World, _| {
                for (other, host) in world
                    .others()
                    .into_iter()
                    .flat_map(|other| world.writers().chain([world.victim]).map(move |host| (other, host)))
                    .collect::<Vec<_>>()
                {
                    world.block(host, other);
                }
            };
            vec![
                at(world, calls::<Append>, only_the_victim_gets_more),
                after(2500, |world, _| (world.kill_writers(), world.kill(world.victim)).0),
                expect(2 * EXPIRY, logs!(Command::Recover(_))),
                after(0, revive),
                at(world, calls::<Append>, |world, _| (world.kill_writers(), world.kill(world.others()[0])).0),
                expect(2 * EXPIRY, logs!(Command::Recover(_))),
            ]
        },
    },
    Scenario {
        name: "a-brick-returns-from-a-backup",
        plan: three_nodes,
        script: |world| {
            vec![
                after(500, |world, _| (world.back_up_victim(), world.isolate(world.others()[0])).0),
                after(4000, |_, _| {}),
                at(world, calls::<Commit>, |_, _| {}),
                after(0, |world, _| {
                    world.kill_writers();
                    world.kill(world.others()[1]);
                    world.restore_victim();
                    world.reconnect();
                    world.revive(world.victim);
                }),
                after(EXPIRY + 3000, revive),
            ]
        },
    },
    Scenario {
        name: "a-shard-moves-under-its-writer",
        plan: |plan| (plan.has_spares, plan.truncates) = (true, false),
        script: |world| {
            vec![
                at(world, calls::<Append>, |world, _| world.isolate(world.victim)),
                expect(PATIENCE, logs!(Command::MoveReplica(_))),
                at(world, calls::<Commit>, |world, _| {
                    (world.reconnect(), world.kill_writers(), world.cut_power(world.others()[0])).0
                }),
                after(EXPIRY, revive),
            ]
        },
    },
    Scenario {
        name: "a-writer-dies-around-a-truncation",
        plan: as_it_comes,
        script: |world| {
            let truncates: fn(&Event) -> bool = |event| match event {
                Event::Logged(Command::OpenShard(open)) => open.staged,
                other => matches!(other, Event::Logged(Command::Truncate(_))),
            };
            vec![
                Step { skip: 0, ..at(world, truncates, |_, _| {}) },
                Step {
                    skip: world.pick(0..40),
                    ..at(world, |event| matches!(event, Event::Call(_)), |world, _| world.kill_writers())
                },
            ]
        },
    },
    Scenario {
        name: "a-replica-lags-behind-compaction",
        plan: three_nodes,
        script: |world| {
            vec![
                at(world, calls::<Append>, |world, _| world.isolate(world.victim)),
                at(world, |event| matches!(event, Event::Renamed), revive),
                Step { skip: 0, ..at(world, calls::<CatchUp>, |_, _| {}) },
                Step {
                    skip: world.pick(0..6),
                    ..at(world, |event| matches!(event, Event::Call(_)), |world, _| world.cut_power(world.victim))
                },
                after(500, revive),
            ]
        },
    },
    Scenario {
        name: "a-client-is-cut-off",
        plan: as_it_comes,
        script: |world| {
            // It can still reach the bricks of the other nodes.
            let lose_the_leader = |world: &mut World, _| world.block(world.writers().start, world.groups[0].leader);
            vec![
                at(world, calls::<Commit>, lose_the_leader),
                expect(PATIENCE, logs!(Command::Detach(_))),
                after(5000, revive),
            ]
        },
    },
    Scenario {
        name: "a-client-wakes-with-its-clock-stopped",
        plan: |plan| (plan.truncates, plan.closes_files, plan.roams, plan.has_spares) = (false, false, false, false),
        script: |world| {
            let suspend = |world: &mut World, _| {
                let host = world.writers().start;
                world.hosts[host].loses_time = true;
                world.freeze(host);
                world.block(host, world.groups[0].leader);
            };
            vec![
                at(world, calls::<Commit>, |_, _| {}),
                after(0, suspend),
                after(EXPIRY + 2000, |world, _| world.revive_all()),
                after(6000, revive),
            ]
        },
    },
    Scenario {
        name: "a-file-stays-open-with-no-session",
        plan: |plan| (plan.has_session, plan.closes_files, plan.truncates, plan.roams) = (false, false, false, false),
        script: |_| {
            vec![
                expect(PATIENCE, logs!(Command::Report(_))),
                expect(PATIENCE, |event| matches!(event, Event::Renamed)),
                after(3000, revive),
            ]
        },
    },
    Scenario {
        name: "a-crash-follows-compactions-rename",
        plan: as_it_comes,
        script: |world| {
            let renames = |event: &Event| matches!(event, Event::Renamed);
            vec![
                at(world, renames, World::cut_power),
                after(300, revive),
                at(world, renames, |_, _| {}),
                after(0, |world, _| world.cut_power_of_primary()),
            ]
        },
    },
    Scenario {
        name: "a-writer-dies-during-a-cut",
        plan: as_it_comes,
        script: |world| {
            vec![
                at(world, calls::<Paused>, World::kill),
                after(100, revive),
                at(world, logs!(Command::BeginCut(_)), |world, _| world.cut_power_of_primary()),
            ]
        },
    },
    Scenario {
        name: "a-slow-client-misses-every-pause",
        plan: |plan| (plan.closes_files, plan.truncates, plan.roams) = (false, false, false),
        script: |world| {
            let slow_down =
                |world: &mut World, host: HostId| world.hosts[host].lag = 250 + 200 * world.pick(0..2) as Time;
            vec![
                at(world, calls::<Paused>, slow_down),
                after(4000, |_, _| {}),
                expect(2 * PATIENCE, logs!(Command::Publish(_))),
            ]
        },
    },
    Scenario {
        name: "the-secondary-dies-while-staging",
        plan: as_it_comes,
        script: |world| {
            let cut_its_power = |world: &mut World, _| world.nodes(1).for_each(|host| world.cut_power(host));
            vec![
                at(world, logs!(Command::StageShard(_)), cut_its_power),
                after(500, revive),
                expect(PATIENCE, logs!(Command::Publish(_))),
            ]
        },
    },
    Scenario {
        name: "the-link-dies-with-a-cut-in-transit",
        plan: as_it_comes,
        script: |world| {
            let cut_the_link = |world: &mut World, _| {
                world
                    .nodes(0)
                    .flat_map(|near| world.nodes(1).map(move |far| (near, far)))
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|(near, far)| world.block(near, far));
            };
            vec![
                at(world, logs!(Command::StageShard(_)), cut_the_link),
                after(3000, |world, _| world.kill_writers()),
                expect(4 * PATIENCE, logs!(Command::Unpin(_))),
                after(4000, revive),
                expect(PATIENCE, logs!(Command::Publish(_))),
            ]
        },
    },
];

impl Scenario {
    /// Of ten seeds, six run random faults, two add a failover and one switchovers. The last takes the others in turn.
    pub fn of(seed: u64) -> &'static Self {
        let others = SCENARIOS.len() as u64 - 3;
        &SCENARIOS[match seed % 10 {
            0..6 => 0,
            6 | 7 => 1,
            8 => 2,
            _ => 3 + (seed / 10 % others) as usize,
        }]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Report, run};

    #[test]
    fn every_scenario_comes_about_and_breaks_no_promise() {
        for scenario in &SCENARIOS[1..] {
            let reports: Vec<_> = (0..6).map(|seed| run(scenario, seed)).collect();
            for (seed, report) in reports.iter().enumerate() {
                assert_eq!(report.failures, [""; 0], "--scenario {} --seed {seed}", scenario.name);
            }
            assert!(reports.iter().any(|report| report.is_complete && report.synced_writes > 0), "{}", scenario.name);
        }
    }

    #[test]
    fn random_faults_break_no_promise() {
        let reports = Vec::from_iter((0..150).map(|seed| run(&SCENARIOS[0], seed)));
        for (seed, report) in reports.iter().enumerate() {
            assert_eq!(report.failures, [""; 0], "--scenario random-faults --seed {seed}");
        }
        let total = |count: fn(&Report) -> usize| reports.iter().map(count).sum::<usize>();
        assert!(total(|report| report.secondary_states) > 150);
        assert!(total(|report| report.comparisons) > 150 && total(|report| report.mends) > 10);
        assert!(total(|report| report.chores) > 1500);
    }

    #[test]
    fn a_seed_replays_exactly_on_any_thread() {
        let reports = || Vec::from_iter((0..12).map(|seed| run(Scenario::of(seed), seed)));
        let first = reports();
        assert_eq!(first, std::thread::spawn(reports).join().unwrap());
        assert_ne!(first[0].trace, first[1].trace);
    }
}
