//! Sets the two sites up, and after the faults checks that everything has come to rest: all can be
//! read, the secondary is the same, and every replica is whole again.

use std::sync::LazyLock;

use shardvol_crypt::Wrapping;
use shardvol_format::brick::Changes;
use shardvol_format::catalog::{
    AddNode, Admission, Bookmark, Brick, ChangeTrust, CreateVolume, GetPolicy, GetSite, Holding, Kind, ListHoldings,
    NewInode, Node, Remote, Session, SessionState, SetEncryption, SetOptions, SetSessionState, StartVolume,
    TrustChange, Volume,
};
use shardvol_format::options::MultiWrite;
use shardvol_format::stored::keys::{Encryption, Keepers};
use shardvol_format::{Code, Gfid, InvitationId, Network, NodeId, Role, Token, Version, VolumeId};
use shardvol_georep::admin::{CreateSession, FindSessions, Selection, WaitForSession, Waited};
use shardvol_net::Issuing;

use crate::catalogs::{self, Raise};
use crate::history::Sighting;
use crate::network::address;
use crate::node::AUTHORITY;
use crate::workload::{FILES, SHARD, TEMPLATE, User, VOLUME, Values, copy, key, open, place, read_all};
use crate::world::{Phase, Plan, Process, Roles};
use crate::{chores, layouts, roles, snapshots};

const INVITATION: InvitationId = InvitationId(1);
static TOKEN: LazyLock<Token> = LazyLock::new(|| Token {
    nodes: Vec::new(),
    credentials: AUTHORITY.issue(Role::Invited(INVITATION)).expect("a key can be made"),
});

pub type Failure = Box<dyn std::error::Error + Send + Sync>;

pub async fn operate(process: Process) {
    let outcome = async {
        set_up(&process).await?;
        process.sim.lock().enter(Phase::Faults);
        let roles = process.sim.lock().plan.roles;
        let change_roles = async {
            match roles {
                Roles::Stay => {}
                Roles::SwitchOver => roles::keep_switching(&process).await,
                Roles::FailOver => roles::fail_over(&process).await,
            }
        };
        let change_layout =
            futures::future::join(layouts::keep_changing(&process), layouts::keep_changing_policy(&process));
        let raise = futures::future::join_all((0..2).map(|site| catalogs::raise_in_time(&process, site)));
        let (snapshots, ..) = futures::join!(snapshots::keep_taking(&process), change_roles, change_layout, raise);
        process.await_calm().await;
        for site in 0..2 {
            process.insist(|| layouts::check_settled(&process, site)).await;
        }
        snapshots::check(&process, &snapshots).await;
        chores::inspect(&process, if roles == Roles::FailOver { 1 } else { 2 }).await;
        if roles == Roles::FailOver {
            roles::fail_back(&process).await?;
        } else {
            compare_sites(&process).await?;
        }
        if roles == Roles::Stay {
            snapshots::check_copies(&process, &snapshots).await?;
        }
        for site in 0..2 {
            process.insist(|| check_replicas(&process, site)).await;
        }
        // By now all that can be is coded, and must read as it did.
        let plan = process.sim.lock().plan;
        let disperses = plan.changes_policy || plan.disperses.contains(&true);
        if disperses && roles != Roles::FailOver {
            compare_sites(&process).await?;
        } else if disperses && process.read_site(0, VOLUME).await != process.read_site(1, VOLUME).await {
            return Err("the sites differ once their shards are coded".into());
        }
        Ok::<(), Failure>(())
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
        ("cold-after", "0".to_owned()),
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
    // One host of the primary loses data, so its sets have a brick on each host at most.
    let Plan { disperses, changes_layout, .. } = process.sim.lock().plan;
    let code = Code::new(if changes_layout { hosts.len().max(3) } else { 3 }, 1).ok().filter(|_| disperses[site]);
    let replica = code.map_or(hosts.len().min(3), Code::replicas);
    for host in hosts.clone() {
        let node =
            Node { id: NodeId(host as u64), address: address(host, Network::Site), link: address(host, Network::Link) };
        catalog.propose(AddNode { node }).await?;
    }
    if process.sim.lock().plan.raises[site] == Raise::AtOnce {
        catalogs::raise(process, site).await;
    }
    let places = hosts.clone().cycle().take(hosts.len().next_multiple_of(code.map_or(replica, Code::width)));
    let bricks = places.map(|host| layouts::new_brick(process, host)).collect();
    let name = || VOLUME.to_owned();
    catalog
        .propose(CreateVolume {
            volume: Volume { id: VolumeId::random(), name: name(), replica, code, bricks, ..Volume::default() },
        })
        .await?;
    catalog.propose(SetOptions { name: name(), pairs: options(process, replica) }).await?;
    if site == 0 && process.sim.lock().plan.is_encrypted {
        let encryption = Encryption::wrap(Keepers::Clients, &key('2'), &key('1'));
        catalog.propose(SetEncryption { name: name(), encryption }).await?;
    }
    Ok(catalog.propose(StartVolume { name: name() }).await?)
}

async fn set_up(process: &Process) -> Result<(), Failure> {
    futures::try_join!(set_up_site(process, 0), set_up_site(process, 1))?;
    let (catalog, volume) = (process.catalog(0, Role::Admin), || VOLUME.to_owned());
    process
        .catalog(1, Role::Node)
        .propose(ChangeTrust {
            change: TrustChange::Invite {
                id: INVITATION,
                grant: Admission::Session { volume: volume(), is_sending: false },
                maker: None,
            },
        })
        .await?;
    let remote = Remote { address: address(process.sim.lock().nodes(1).start, Network::Link), volume: volume() };
    catalog
        .call(&CreateSession { volume: volume(), remote, token: TOKEN.clone(), is_sending: true, force: false })
        .await??;
    let session = process.session(0).await.id;

    let (mut user, plan) = (User::new(process.clone()).await, process.sim.lock().plan);
    for name in FILES.into_iter().chain(["0", TEMPLATE]) {
        user.client.create(place(name), NewInode::new(Kind::File, 0)).await?;
    }
    for file in (0..FILES.len()).filter(|file| *file == 0 || !plan.truncates) {
        user.fill(file).await?;
    }
    copy(&user.client, FILES[0], &user.client.open(user.client.lookup(place(TEMPLATE)).await?.0).await?).await?;
    if plan.has_chores && plan.roams {
        chores::set_up(process, &user.client).await?;
    }
    user.client.detach().await?;
    if plan.has_session {
        catalog.propose(SetSessionState { session, state: SessionState::Started }).await?;
    }
    if plan.roles == Roles::FailOver {
        process.await_secondary(0).await;
    }
    Ok(())
}

impl Process {
    /// Tries until it works.
    pub async fn insist<T, E: std::fmt::Display, F: Future<Output = Result<T, E>>>(&self, work: impl Fn() -> F) -> T {
        loop {
            match work().await {
                Ok(value) => return value,
                Err(obstacle) => self.sim.lock().history.last_obstacle = obstacle.to_string(),
            }
            self.pause(300).await;
        }
    }

    /// All cells of a volume or a snapshot.
    pub async fn read_site(&self, site: usize, volume: &str) -> Values {
        let client = self.attach_to(site, volume).await;
        let values = self
            .insist(|| async { read_all(&client, &[open(&client, 0).await?, open(&client, 1).await?]).await })
            .await;
        let _expires_otherwise = client.detach().await;
        values
    }

    /// The same, for the checkers to judge as a read.
    pub async fn witness_site(&self, site: usize) -> Values {
        let began = self.sim.lock().history.tick();
        let (values, history) = (self.read_site(site, VOLUME).await, &mut self.sim.lock().history);
        let during = began..history.tick();
        history.reads.push(Sighting { values: values.clone(), host: self.host, during });
        values
    }

    pub async fn volume(&self, site: usize) -> VolumeId {
        let catalog = self.catalog(site, Role::Admin);
        self.insist(|| catalog.call(&GetSite {})).await.volumes[0].id
    }

    pub async fn session(&self, site: usize) -> Session {
        let (catalog, all) = (self.catalog(site, Role::Admin), FindSessions(Selection { volume: None, remote: None }));
        self.insist(|| catalog.call(&all)).await.remove(0).1
    }

    pub async fn await_calm(&self) {
        let all_are_done = || {
            let world = self.sim.lock();
            world.phase == Phase::Calm
                && (world.writers().start..world.mortals().end).all(|host| world.hosts[host].is_done)
        };
        while !all_are_done() {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    }

    /// Starts the session at `site`, and waits until the other has all of its volume.
    pub async fn await_secondary(&self, site: usize) {
        let (catalog, session, ticket) =
            (self.catalog(site, Role::Admin), self.session(site).await.id, parking_lot::Mutex::new(None));
        self.insist(|| catalog.propose(SetSessionState { session, state: SessionState::Started })).await;
        let wait = || async {
            let call = WaitForSession { session, ticket: *ticket.lock() };
            let Waited::Pending { ticket: given, fault } = catalog.call(&call).await?? else {
                return Ok::<(), Failure>(());
            };
            *ticket.lock() = Some(given);
            Err(format!("the session has not caught up: {fault:?}").into())
        };
        self.insist(wait).await;
    }
}

/// A rename that was given up may yet arrive, so the primary is read on both sides of the secondary.
async fn compare_sites(process: &Process) -> Result<(), Failure> {
    loop {
        let before = process.witness_site(0).await;
        process.await_secondary(0).await;
        let copy = process.read_site(1, VOLUME).await;
        if copy == before {
            return Ok(());
        }
        if process.read_site(0, VOLUME).await == before {
            return Err(format!("after `wait` the secondary has {copy:?}, and the primary {before:?}").into());
        }
    }
}

/// Every brick holds the version of each shard that the catalog puts on it, in the form of a cold one.
async fn check_replicas(process: &Process, site: usize) -> Result<(), Failure> {
    let catalog = process.catalog(site, Role::Node);
    let volume = catalog.call(&GetSite {}).await?.volumes.pop().ok_or("the volume is gone")?;
    let (_, policy) = catalog.call(&GetPolicy { name: volume.name.clone(), gfid: Gfid::ROOT }).await?;
    for Brick { id: brick, node, .. } in volume.bricks.clone() {
        for Holding { shard, rows, .. } in
            catalog.call(&ListHoldings { volume: volume.id, brick, after: Bookmark::default() }).await?.0
        {
            for row in rows {
                if (row.code, volume.pool_of(brick).0) != (volume.redundancy_under(&policy).code, &policy.pool) {
                    return Err(format!("shard {shard} does not follow {policy:?}: {row:?}").into());
                }
                let changes =
                    Changes { brick, shard: row.piece_on(shard, brick), from: Version::EMPTY, to: row.version };
                catalog
                    .dialer()
                    .call(&node, &changes)
                    .await
                    .map_err(|error| format!("brick {brick}: {error}; {row:?}"))?;
            }
        }
    }
    Ok(())
}
