//! The operator promotes, fails back and switches over, amid the faults.

use shardvol_format::Role;
use shardvol_format::catalog::{Advance, CatalogError, ListSnapshots, Promote};
use shardvol_georep::SessionError;
use shardvol_georep::admin::{BeginSwitchover, FailBack, HasSwitchedOver};

use crate::history::Sighting;
use crate::operator::Failure;
use crate::scenarios::random_faults;
use crate::workload::{CELL, CELLS, FILES, START, VOLUME, open};
use crate::world::{Phase, Process, Time};

/// After this, no message of a writer is still on its way.
const LATEST_MESSAGE: Time = 15_000;

/// Swaps the roles once, by a command at either site.
async fn switch_over(process: &Process) {
    let site = process.pick(0..2);
    let (catalog, end) = (process.catalog(site, Role::Admin), process.session(site).await);
    let (session, term) = (end.id, end.term.max(process.session(1 - site).await.term));
    let switch = || async {
        match catalog.call(&HasSwitchedOver { session, term }).await? {
            Ok(true) => return Ok::<(), Failure>(()),
            Err(SessionError::Aborted { .. }) => catalog.call(&BeginSwitchover { session, term }).await??,
            outcome => drop(outcome?),
        }
        Err("the switchover has not ended".into())
    };
    process.insist(switch).await;
}

/// Nobody writes at the second site, so it must have all that the first one confirmed.
pub async fn keep_switching(process: &Process) {
    loop {
        process.pause(process.pick(1..3000) as u64).await;
        process.sim.lock().history.handovers += 1;
        switch_over(process).await;
        process.witness_site(1).await;
        switch_over(process).await;
        process.sim.lock().history.handovers += 1;
        if process.phase() != Phase::Faults {
            return;
        }
    }
}

/// Promotes the secondary while the primary is being written, and then writes there too.
pub async fn fail_over(process: &Process) {
    process.pause(process.pick(1..5000) as u64).await;
    let (catalog, volume) = (process.catalog(1, Role::Admin), process.volume(1).await);
    let promote = || async {
        match catalog.propose(Promote { volume }).await {
            Ok(_) | Err(CatalogError::NotSecondary { .. }) => {}
            Err(error) => return Err(error),
        }
        catalog.propose(Advance { volume }).await?.then_some(()).ok_or(CatalogError::Busy)
    };
    process.insist(promote).await;
    let values = process.read_site(1, VOLUME).await;
    {
        let history = &mut process.sim.lock().history;
        let during = 0..history.tick();

        history.promoted = Some(values.clone());
        history.states.push(Sighting { values, host: process.host, during });
    }
    let client = process.attach(1).await;
    for value in (0..process.pick(0..4)).map(|number| u64::MAX - number as u64) {
        let (file, at, truncates) =
            (process.pick(0..FILES.len()), START + (process.pick(0..CELLS) * CELL) as u64, process.pick(0..4) == 0);
        let change = || async {
            let handle = open(&client, file).await?;
            if truncates {
                client.truncate(handle.gfid(), at).await?
            } else {
                handle.write(Some(at), &value.to_le_bytes().repeat(CELL / 8)).await?
            }
            handle.sync().await
        };
        process.insist(change).await;
    }
    let _expires_otherwise = client.detach().await;
}

/// Under new faults, picks either of the two writable sites, and then swaps the roles. Both must
/// come to be as the picked one was, and what the other one had must be in a snapshot.
pub async fn fail_back(process: &Process) -> Result<(), Failure> {
    process.pause(LATEST_MESSAGE).await;
    let (states, keep_old, site) = (
        [process.witness_site(0).await, process.read_site(1, VOLUME).await],
        process.pick(0..4) == 0,
        process.pick(0..2),
    );
    {
        let mut world = process.sim.lock();
        world.script = random_faults(&mut world).into();
        world.enter(Phase::Aftermath);
    }
    let (catalog, session) = (process.catalog(site, Role::Admin), process.session(site).await.id);
    let pick = || async {
        match catalog.call(&FailBack { session, keep_old, dry_run: false }).await? {
            Ok(_) | Err(SessionError::OneWritable) => Ok::<(), Failure>(()),
            Err(error) => Err(error.into()),
        }
    };
    process.insist(pick).await;
    let (winner, loser) = (usize::from(!keep_old), usize::from(keep_old));
    process.await_secondary(winner).await;
    switch_over(process).await;
    process.await_calm().await;
    process.await_secondary(loser).await;
    for site in 0..2 {
        let found = process.read_site(site, VOLUME).await;
        if found != states[winner] {
            return Err(format!("after the failback, site {site} has {found:?} and not {:?}", states[winner]).into());
        }
    }
    let catalog = process.catalog(loser, Role::Admin);
    let snapshots = process.insist(|| catalog.call(&ListSnapshots {})).await.remove(0).snapshots;
    // The snapshot of a synced state expires, and clocks jump.
    let kept = match snapshots.iter().find(|snapshot| snapshot.name.starts_with("unsynced")) {
        Some(snapshot) => process.read_site(loser, &format!("{VOLUME}@{}", snapshot.name)).await,
        None => process.sim.lock().history.promoted.clone().unwrap_or_default(),
    };
    if kept == states[loser] {
        Ok(())
    } else {
        Err(format!("site {loser} had {:?}, and has kept {kept:?}", states[loser]).into())
    }
}
