//! The operator takes and deletes snapshots amid the faults. Each must show one instant of its taking.

use std::ops::Range;

use shardvol_format::Role;
use shardvol_format::catalog::{DeleteSnapshot, Snapshot, TakeSnapshot};

use crate::history::{Moment, Sighting};
use crate::operator::Failure;
use crate::workload::VOLUME;
use crate::world::{Phase, Process};

const MOST: usize = 4;

/// Each with the name by which it is attached.
type Taken = Vec<(String, Range<Moment>)>;

pub async fn keep_taking(process: &Process) -> Taken {
    let (catalog, mut taken) = (process.catalog(0, Role::Admin), Vec::new());
    let plan = process.sim.lock().plan;
    for number in (0..MOST).take_while(|_| plan.takes_snapshots && process.phase() == Phase::Faults) {
        process.pause(process.pick(1..3000) as u64).await;
        let (volume, snapshot) = (process.volume(0).await, Snapshot::new(number.to_string()));
        let began = process.sim.lock().history.tick();
        if catalog.call(&TakeSnapshot { volume, snapshot: snapshot.clone() }).await.is_err() {
            continue;
        }
        let during = began..process.sim.lock().history.tick();
        if process.pick(0..3) == 0 {
            process.pause(process.pick(1..2000) as u64).await;
            let _gone_or_not = catalog.propose(DeleteSnapshot { volume, snapshot: snapshot.id }).await;
        } else {
            taken.push((format!("{VOLUME}@{number}"), during));
        }
    }
    taken
}

pub async fn check(process: &Process, taken: &Taken) {
    for (name, during) in taken {
        let (values, history) = (process.read_site(0, name).await, &mut process.sim.lock().history);
        let sighting = || Sighting { values: values.clone(), host: process.host, during: during.clone() };
        history.reads.push(sighting());
        history.states.push(sighting());
    }
}

pub async fn check_copies(process: &Process, taken: &Taken) -> Result<(), Failure> {
    for (name, _) in taken {
        process.sim.lock().history.last_obstacle = format!("the secondary lacks {name}");
        if process.read_site(0, name).await != process.read_site(1, name).await {
            return Err(format!("{name} differs between the sites").into());
        }
    }
    Ok(())
}
