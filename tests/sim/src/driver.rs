//! Runs one schedule. Each process has a runtime and a clock of its own, so it can be killed,
//! frozen or made to drift, and only one runs at a time.

use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use shardvol_format::environment;
use tokio::runtime::{Builder, Runtime};
use tokio::time::{Instant, advance, sleep, sleep_until};

use crate::node::{self, Running};
use crate::scenarios::Scenario;
use crate::world::{Due, HostId, HostKind, Phase, Process, Roles, Sim, Time, World};
use crate::{checkers, network, operator, workload};

/// Every process gets a turn this often, for the timers that it has not announced.
const TICK: Time = 100;
/// How long the sites get to be set up, and to come to rest once the faults have ended.
const PATIENCE: Time = 150_000;

/// How a run went.
#[derive(Debug, PartialEq, Eq)]
pub struct Report {
    pub failures: Vec<String>,
    /// Equal for two runs only if all their messages went at the same times.
    pub trace: u64,
    /// Whether all that the scenario waited for happened.
    pub is_complete: bool,
    pub synced_writes: usize,
    pub reads: usize,
    pub secondary_states: usize,
    /// The calls on the tree, the locks that were asked for, and the files that were spooled.
    pub chores: usize,
    pub mends: usize,
    /// Of two nodes' catalogs.
    pub comparisons: usize,
}

struct Slot {
    process: Rc<Process>,
    runtime: Runtime,
    node: Option<Running>,
    /// Its clock showed `origin` at the time `began`, and runs at `rate`.
    origin: Instant,
    began: Time,
    rate: f64,
    frozen_since: Option<Time>,
    /// What arrived while it was frozen.
    backlog: Vec<Due>,
}

#[cfg(tokio_unstable)]
fn runtime(seed: u64) -> std::io::Result<Runtime> {
    use tokio::runtime::{RngSeed, UnhandledPanic};
    let mut builder = Builder::new_current_thread();
    builder.rng_seed(RngSeed::from_bytes(&seed.to_le_bytes())).unhandled_panic(UnhandledPanic::ShutdownRuntime);
    builder.enable_time().start_paused(true).build()
}

#[cfg(not(tokio_unstable))]
fn runtime(_: u64) -> std::io::Result<Runtime> {
    let _ = Builder::new_current_thread();
    Err(std::io::Error::other("add `--cfg tokio_unstable` to RUSTFLAGS, or unset it, so that tokio can be seeded"))
}

impl Slot {
    fn start(sim: &Sim, host: HostId) -> Self {
        let mut world = sim.lock();
        let (kind, began, rate) = (world.hosts[host].kind, world.now, world.rng.random_range(0.98..1.02));
        let process = Rc::new(Process { sim: sim.clone(), host, life: world.hosts[host].life });
        let runtime = runtime(world.rng.random()).expect("a runtime for the simulation");
        world.schedule(host, 1, Due::Timers);
        drop(world);
        environment::simulate(Some(process.clone()));
        let (own, mut node) = (Process::clone(&process), None);
        let origin = runtime.block_on(async {
            match kind {
                HostKind::Node { site } => node = Some(node::start(own, site).await),
                HostKind::Writer => drop(tokio::spawn(workload::write(own))),
                HostKind::Observer => drop(tokio::spawn(workload::observe(own))),
                HostKind::Operator => drop(tokio::spawn(operator::operate(own))),
            }
            Instant::now()
        });
        Self { process, runtime, node, origin, began, rate, frozen_since: None, backlog: Vec::new() }
    }

    /// Brings its clock to the present, hands it what is due, and runs it until it waits.
    fn turn(&mut self, mut due: Vec<Due>) {
        let mut world = self.process.sim.lock();
        let (now, host) = (world.now, &world.hosts[self.process.host]);
        if host.is_frozen {
            self.frozen_since.get_or_insert(now);
            return self.backlog.extend(due.into_iter().filter(|due| !matches!(due, Due::Timers)));
        }
        let frozen_for = self.frozen_since.take().map(|since| now - since);
        let jump = frozen_for.filter(|_| !host.loses_time);
        self.began += frozen_for.filter(|_| host.loses_time).unwrap_or(0);
        due.splice(..0, std::mem::take(&mut self.backlog));
        let (mut frames, mut notices, mut has_timers) = (Vec::new(), Vec::new(), false);
        for due in due {
            match due {
                Due::Timers => has_timers = true,
                Due::Frame(way) if network::is_awaited(&way) => {
                    frames.extend(world.arrival(&way).map(|frame| (way, frame)))
                }
                Due::Frame(_) => {}
                Due::Notice(disk, shard) => notices.push((world.hosts[self.process.host].disks[disk].brick, shard)),
            }
        }
        drop(world);
        if !has_timers && frames.is_empty() && notices.is_empty() && jump.is_none() {
            return;
        }
        environment::simulate(Some(self.process.clone()));
        let present = self.origin + Duration::from_millis(((now - self.began) as f64 * self.rate) as u64);
        self.runtime.block_on(async {
            if jump.is_some() {
                advance(present.saturating_duration_since(Instant::now())).await;
            } else if Instant::now() < present {
                sleep_until(present).await;
            }
            for (way, frame) in frames {
                network::deliver(&self.process, self.node.as_ref().map(|node| &node.routers), &way, frame);
            }
            for (brick, shard) in
                notices.into_iter().filter_map(|(id, shard)| Some((self.node.as_ref()?.bricks.get(id).ok()?, shard)))
            {
                tokio::spawn(async move { brick.recheck(shard).await });
            }
            sleep(Duration::from_millis(1)).await;
        });
    }
}

/// Ends the processes that have been killed, and starts those that should run.
fn reconcile(sim: &Sim, slots: &mut [Option<Slot>]) {
    for (host, slot) in slots.iter_mut().enumerate() {
        let (is_up, is_current) = {
            let world = sim.lock();
            (world.hosts[host].is_up, slot.as_ref().is_some_and(|slot| world.is_alive(&slot.process)))
        };
        if !is_current {
            if let Some(mut dead) = slot.take() {
                environment::simulate(Some(dead.process.clone()));
                // Their senders must learn that nobody is there.
                dead.backlog.drain(..).for_each(|due| sim.lock().schedule(host, 1, due));
            }
            sim.lock().break_orphans();
            *slot = is_up.then(|| Slot::start(sim, host));
        }
    }
}

fn drive(sim: &Sim, slots: &mut [Option<Slot>]) {
    let (mut next_tick, mut lives) = (0, None);
    loop {
        let mut world = sim.lock();
        if world.phase == Phase::Over {
            return;
        }
        if !world.has_faults() && world.now > world.step_began + PATIENCE {
            let failure = format!("it did not come to rest; the operator last saw: {}", world.history.last_obstacle);
            return world.failures.push(failure);
        }
        let now_living = Some(world.hosts.iter().map(|host| 2 * host.life + u64::from(host.is_up)).sum::<u64>());
        if std::mem::replace(&mut lives, now_living) != now_living {
            drop(world);
            reconcile(sim, slots);
            continue;
        }
        let Some(entry) = world.due.first_entry().filter(|entry| entry.key().0 < next_tick) else {
            world.now = world.now.max(next_tick);
            next_tick = world.now + TICK;
            world.follow_script();
            (0..2).for_each(|site| world.run_consensus(site));
            (0..slots.len()).for_each(|host| world.schedule(host, 1, Due::Timers));
            continue;
        };
        let ((now, host), due) = entry.remove_entry();
        world.now = now;
        match &mut slots[host] {
            Some(slot) => {
                drop(world);
                slot.turn(due);
            }
            None => due.iter().for_each(|due| {
                if let Due::Frame(way) = due {
                    drop(world.arrival(way))
                }
            }),
        }
    }
}

pub fn run(scenario: &Scenario, seed: u64) -> Report {
    let mut world = World::new(seed, scenario.plan);
    world.script = (scenario.script)(&mut world).into();
    let mut slots: Vec<_> = world.hosts.iter().map(|_| None).collect();
    let sim = Arc::new(Mutex::new(world));
    if std::panic::catch_unwind(AssertUnwindSafe(|| drive(&sim, &mut slots))).is_err() {
        sim.lock().failures.push("a process panicked".to_owned());
    }
    let mut world = sim.lock();
    let failures = [std::mem::take(&mut world.failures), checkers::check(&world.history)].concat();
    let report = Report {
        failures,
        trace: world.trace,
        is_complete: world.history.missed_steps == 0
            && world.history.promoted.is_some() == (world.plan.roles == Roles::FailOver),
        synced_writes: world.history.writes.iter().filter(|write| write.synced.is_some()).count(),
        reads: world.history.reads.len(),
        mends: world.history.mends,
        comparisons: world.history.comparisons,
        secondary_states: world.history.states.len(),
        chores: world.history.tree.len() + world.history.locks.len() + world.history.spool.len(),
    };
    drop(world);
    drop(slots);
    environment::simulate(None);
    report
}
