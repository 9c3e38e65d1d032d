//! Sets the two sites up, and after the faults checks that everything has come to rest: all can be
//! read, the secondary is the same, and every replica is whole again.

use std::sync::LazyLock;

use shardvol_georep::admin::{CreateSession, FindSession, WaitForSession, Waited};
use shardvol_shard::internal::Client;
use shardvol_wire::brick::Changes;
use shardvol_wire::catalog::{
    AddNode, Brick, CreateVolume, GetSite, Invite, Kind, ListHoldings, NewInode, Node, Part, Secondary, SessionState,
    SetOptions, SetSessionState, StartVolume, Volume,
};
use shardvol_wire::options::MultiWrite;
use shardvol_wire::{BrickId, Gfid, InvitationId, Network, NodeId, Role, SessionId, Token, Version, VolumeId};

use crate::disk::Disk;
use crate::network::address;
use crate::node::AUTHORITY;
use crate::workload::{FILES, Outcome, SHARD, TEMPLATE, User, VOLUME, Values, copy, open, place, read_all};
use crate::world::{Phase, Process};

const INVITATION: InvitationId = InvitationId(1);
static TOKEN: LazyLock<Token> = LazyLock::new(|| Token {
    nodes: Vec::new(),
    credentials: AUTHORITY.issue(Role::Invited(INVITATION)).expect("a key can be made"),
});

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub async fn operate(process: Process) {
    let outcome = async {
        let session = set_up(&process).await?;
        process.sim.lock().enter(Phase::Faults);
        let all_are_done = || {
            let world = process.sim.lock();
            world.phase == Phase::Calm
                && (world.writers().start..world.mortals().end).all(|host| world.hosts[host].is_done)
        };
        while !all_are_done() {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        inspect(&process, session).await
    };
    let outcome = outcome.await;
    let mut world = process.sim.lock();
    world.failures.extend(outcome.err().map(|error| error.to_string()));
    world.phase = Phase::Over;
}

fn options(process: &Process, replica: usize) -> Vec<(String, String)> {
    let (sequences, on) = (process.pick(0..replica + 1), || ["on", "off"][process.pick(0..2)].to_owned());
    let pairs = [
        ("shard-block-size", SHARD.to_string()),
        ("ping-timeout", ["3", "20"][process.pick(0..2)].to_owned()),
        ("dead-brick-timeout", "1".to_owned()),
        ("multi-write", sequences.to_string()),
        ("multi-write-size", ["4KB", "128KB"][process.pick(0..2)].to_owned()),
        ("multi-write-confirms", process.pick(1..replica + 1).to_string()),
        ("multi-write-redundancy", process.pick(1..MultiWrite::most_redundancy(sequences) + 1).to_string()),
        ("multi-write-chain", on()),
        ("flush-behind", on()),
        ("write-buffer-size", ["64KB", "32MB"][process.pick(0..2)].to_owned()),
    ];
    pairs.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

async fn set_up_site(process: &Process, site: usize) -> Result<(), Failure> {
    let (catalog, hosts) = (process.catalog(site, Role::Node), process.sim.lock().nodes(site));
    let (replica, mut bricks) = (hosts.len().min(3), Vec::new());
    for host in hosts.clone() {
        let node =
            Node { id: NodeId(host as u64), address: address(host, Network::Site), link: address(host, Network::Link) };
        catalog.propose(AddNode { node }).await?;
    }
    for (at, host) in hosts.clone().cycle().take(hosts.len().next_multiple_of(replica)).enumerate() {
        let id = BrickId((10 * site + at) as u64);
        process.sim.lock().hosts[host].disks.push(Disk::new(id));
        bricks.push(Brick {
            id,
            node: address(host, Network::Site),
            path: format!("/{at}"),
            capacity: 1,
            full: false,
            down: false,
        });
    }
    let (id, name, reconfigured) = (VolumeId::random(), || VOLUME.to_owned(), Default::default());
    catalog
        .propose(CreateVolume {
            volume: Volume { id, name: name(), replica, bricks, started: false, reconfigured, primary: None },
        })
        .await?;
    catalog.propose(SetOptions { name: name(), pairs: options(process, replica) }).await?;
    Ok(catalog.propose(StartVolume { name: name() }).await?)
}

async fn set_up(process: &Process) -> Result<SessionId, Failure> {
    futures::try_join!(set_up_site(process, 0), set_up_site(process, 1))?;
    let (catalog, volume) = (process.catalog(0, Role::Client), || VOLUME.to_owned());
    process.catalog(1, Role::Node).propose(Invite { id: INVITATION, secondary: Some(volume()) }).await?;
    let secondary = Secondary { address: address(process.sim.lock().nodes(1).start, Network::Link), volume: volume() };
    catalog.call(&CreateSession { volume: volume(), secondary: secondary.clone(), token: TOKEN.clone() }).await??;
    let session = catalog.call(&FindSession { volume: volume(), secondary }).await?;

    let (mut user, plan) = (User::new(process.clone()).await, process.sim.lock().plan);
    for name in FILES.into_iter().chain(["0", TEMPLATE]) {
        user.client.create(place(name), NewInode::new(Kind::File, 0)).await?;
    }
    for file in (0..FILES.len()).filter(|file| *file == 0 || !plan.truncates) {
        user.fill(file).await?;
    }
    copy(&user.client, FILES[0], &user.client.open(user.client.lookup(place(TEMPLATE)).await?.0).await?).await?;
    user.client.detach().await?;
    if plan.has_session {
        catalog.propose(SetSessionState { session, state: SessionState::Started }).await?;
    }
    Ok(session)
}

async fn read_site(process: &Process, client: &Client) -> Values {
    loop {
        let read = async { read_all(client, &[open(client, 0).await?, open(client, 1).await?]).await };
        let outcome: Outcome<Values> = read.await;
        match outcome {
            Ok(values) => return values,
            Err(error) => process.stumble(&error).await,
        }
    }
}

impl Process {
    async fn stumble(&self, obstacle: &(dyn std::error::Error + Sync)) {
        self.sim.lock().history.last_obstacle = obstacle.to_string();
        self.pause(300).await;
    }
}

async fn inspect(process: &Process, session: SessionId) -> Result<(), Failure> {
    let (user, catalog) = (User::new(process.clone()).await, process.catalog(0, Role::Client));
    while let Err(error) = catalog.propose(SetSessionState { session, state: SessionState::Started }).await {
        process.stumble(&error).await;
    }
    let secondary = process.attach(1).await;
    // A rename that was given up may yet arrive, so the primary is read on both sides of the secondary.
    loop {
        let began = process.sim.lock().history.tick();
        let before = read_site(process, &user.client).await;
        user.saw(before.clone(), began);
        let mut call = WaitForSession { session, ticket: None };
        loop {
            match catalog.call(&call).await {
                Ok(Ok(Waited::Arrived)) => break,
                Ok(Ok(Waited::Pending { ticket, fault })) => {
                    call.ticket = Some(ticket);
                    process.sim.lock().history.last_obstacle = format!("the session has not caught up: {fault:?}");
                }
                Ok(Err(error)) => process.stumble(&error).await,
                Err(error) => process.stumble(&error).await,
            }
        }
        let copy = read_site(process, &secondary).await;
        if copy == before {
            break;
        } else if read_site(process, &user.client).await == before {
            return Err(format!("after `wait` the secondary has {copy:?}, and the primary {before:?}").into());
        }
    }
    for site in 0..2 {
        while let Err(error) = check_replicas(process, site).await {
            process.stumble(&*error).await;
        }
    }
    Ok(())
}

/// Every brick holds the version of each shard that the catalog puts on it.
async fn check_replicas(process: &Process, site: usize) -> Result<(), Failure> {
    let catalog = process.catalog(site, Role::Node);
    let volume = catalog.call(&GetSite {}).await?.volumes.pop().ok_or("the volume is gone")?;
    for Brick { id: brick, node, .. } in volume.bricks {
        for holding in
            catalog.call(&ListHoldings { volume: volume.id, brick, after: (Gfid::default(), Part::Inode) }).await?.0
        {
            let changes = Changes {
                brick,
                shard: holding.row.piece(holding.shard),
                from: Version::EMPTY,
                to: holding.row.version,
            };
            catalog
                .dialer()
                .call(&node, &changes)
                .await
                .map_err(|error| format!("brick {brick}: {error}; {:?}", holding))?;
        }
    }
    Ok(())
}
