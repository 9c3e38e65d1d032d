//! Members of a Raft group, over QUIC on loopback.

use std::time::Duration;

use openraft::storage::RaftLogStorage;
use shardvol_format::catalog::{
    AddNode, CatalogError, Command, CreateVolume, GetSite, Node, RaiseOpVersion, SetOptions,
};
use shardvol_format::sent::catalog::checks::{CatalogHealth, FetchCatalog};
use shardvol_format::{Authority, Network, NodeId, OpVersion, Role, RpcError};
use shardvol_net::{Dialer, Issuing, Router, listen};
use shardvol_site::CatalogClient;
use sqlx::Connection;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::database::open_as_it_is;
use crate::raft::{LOG_FILE, Log, SNAPSHOT_FILE, STATE_FILE};
use crate::rescue::Remains;
use crate::{Member, Memory, StartError, fetch};

const LOG_LENGTH: u64 = 20;
const PATIENCE: Duration = Duration::from_secs(120);

struct Running {
    member: Member,
    folder: tempfile::TempDir,
    failure: JoinHandle<StartError>,
}

impl Running {
    async fn start(authority: &Authority, founds: bool) -> Self {
        let (credentials, folder) = (authority.issue(Role::Node).unwrap(), tempfile::tempdir().unwrap());
        let endpoint = listen("127.0.0.1:0".parse().unwrap(), Network::Site, &credentials).unwrap();
        let address = endpoint.local_addr().unwrap().to_string();
        let node = Node { id: NodeId::random(), address, link: String::new() };
        let dialer = Dialer::new(Network::Site, &credentials).unwrap();
        Member::create(folder.path(), node.clone(), authority.clone(), dialer.clone(), founds).await.unwrap();
        let member = Member::open(folder.path(), node, authority.clone().into(), dialer, LOG_LENGTH).await.unwrap();
        let (mut router, keeper) = (Router::default(), member.clone());
        member.serve(&mut router);
        tokio::spawn(router.serve(endpoint));
        Self { member, folder, failure: tokio::spawn(async move { keeper.run().await }) }
    }

    /// The first node of a site with one volume.
    async fn found(authority: &Authority) -> Self {
        let (first, mut volume) = (Self::start(authority, true).await, crate::state::tests::volume(1, &[1]));
        volume.bricks[0].node = first.member.node.address.clone();
        first.client().propose(CreateVolume { volume }).await.unwrap();
        first
    }

    async fn join(&self, authority: &Authority) -> Self {
        let other = Self::start(authority, false).await;
        assert_eq!(self.member.probe(&other.member.node.address).await, Ok(Ok(true)));
        other
    }

    fn client(&self) -> CatalogClient {
        self.member.catalog.client().with_patience(PATIENCE)
    }

    /// Has it apply every change of an option wrongly, until it has mended itself.
    async fn plant_divergence(&self) {
        let quirk = |command| if let Command::SetOptions(_) = command { set_timeout(666).into() } else { command };
        self.member.catalog.shared().state().await.quirk = Some(quirk);
    }

    /// Sets the time-out to 1, 2 and so on up to `changes`, and waits until the log has been purged. With `LOG_LENGTH`
    /// changes there is just one snapshot, and some entries to spare before the next.
    async fn fill_log(&self, changes: u64) {
        self.await_health(|health| health.scrubbed.is_some()).await;
        for seconds in 1..=changes {
            self.client().propose(set_timeout(seconds)).await.unwrap();
        }
        self.member.raft().unwrap().metrics().wait_for(|metrics| metrics.purged.is_some()).await.unwrap();
    }

    /// Changes a row of the tree, which no change of an option reads.
    async fn spoil(&self, file: &str) {
        let mut file = open_as_it_is(&self.folder.path().join(file)).await.unwrap();
        let change = "UPDATE records SET value = x'00' WHERE key = (SELECT max(key) FROM records WHERE key < x'06')";
        assert_eq!(sqlx::query(change).execute(&mut file).await.unwrap().rows_affected(), 1);
        file.close().await.unwrap();
    }

    async fn await_health(&self, holds: impl Fn(&CatalogHealth) -> bool) -> CatalogHealth {
        let look = async {
            loop {
                match self.member.health().await {
                    health if holds(&health) => return health,
                    _ => sleep(Duration::from_millis(20)).await,
                }
            }
        };
        timeout(PATIENCE, look).await.unwrap()
    }

    async fn await_own_timeout(&self, seconds: u64) {
        let mut site = self.member.catalog.site();
        let has_it =
            site.wait_for(|site| site.named("test").unwrap().volume.options().ping_timeout.as_secs() == seconds);
        timeout(PATIENCE, has_it).await.unwrap().unwrap();
    }
}

/// The first leads.
async fn three_nodes() -> [Running; 3] {
    let authority = Authority::create().unwrap();
    let first = Running::found(&authority).await;
    let (second, third) = (first.join(&authority).await, first.join(&authority).await);
    [first, second, third]
}

fn set_timeout(seconds: u64) -> SetOptions {
    SetOptions { name: "test".to_owned(), pairs: vec![("ping-timeout".to_owned(), seconds.to_string())] }
}

async fn timeout_by(client: &CatalogClient) -> Result<u64, CatalogError> {
    Ok(client.call(&GetSite {}).await?.volumes[0].options().ping_timeout.as_secs())
}

#[tokio::test]
async fn nodes_that_join_after_the_log_was_compacted_get_a_snapshot_and_can_lead() {
    let authority = Authority::create().unwrap();
    let first = Running::found(&authority).await;
    first.fill_log(3 * LOG_LENGTH).await;

    let others = [first.join(&authority).await, first.join(&authority).await];
    assert!(others.iter().all(|other| other.folder.path().join("snapshot.db").exists()));
    first.member.stop().await.unwrap();
    let site = others[0].client().call(&GetSite {}).await.unwrap();
    assert_eq!((site.nodes.len(), site.volumes[0].options().ping_timeout.as_secs()), (3, 3 * LOG_LENGTH));
}

#[tokio::test]
async fn a_rotten_state_never_takes_the_place_of_the_snapshot_that_can_mend_it() {
    let only = Running::found(&Authority::create().unwrap()).await;
    only.fill_log(LOG_LENGTH).await;
    only.spoil(STATE_FILE).await;
    only.client().propose(set_timeout(7)).await.unwrap();
    only.member.raft().unwrap().trigger().snapshot().await.unwrap();
    let health = only.await_health(|health| health.mended.is_some()).await;
    assert_eq!(health.mended.unwrap().source, "its own snapshot");
    assert_eq!(timeout_by(&only.client()).await, Ok(7));
}

#[tokio::test]
async fn a_rotten_snapshot_costs_its_receiver_no_log_and_its_sender_mends_it() {
    let authority = Authority::create().unwrap();
    let (first, second) = (Running::found(&authority).await, Running::start(&authority, false).await);
    first.fill_log(LOG_LENGTH).await;
    first.spoil(SNAPSHOT_FILE).await;
    first.member.catalog.next_term().await.propose(AddNode { node: (*second.member.node).clone() }).await.unwrap();

    let failure = timeout(PATIENCE, second.failure).await.unwrap().unwrap();
    assert!(failure.to_string().contains("snapshot"), "{failure}");
    let mut log = Log::open(second.folder.path()).await.unwrap();
    assert_eq!(log.get_log_state().await.unwrap().last_purged_log_id, None);
    let health = first.await_health(|health| health.mended.is_some()).await;
    assert_eq!(health.mended.unwrap().source, "its own state");
}

#[tokio::test]
async fn a_raise_beyond_this_release_is_refused_before_it_is_logged() {
    let only = Running::found(&Authority::create().unwrap()).await;
    let refusal = only.client().propose(RaiseOpVersion { to: OpVersion(OpVersion::LATEST.0 + 1) }).await;
    assert!(matches!(refusal, Err(CatalogError::Rpc(RpcError::Incompatible { .. }))), "{refusal:?}");
    only.client().propose(set_timeout(7)).await.unwrap();
}

#[tokio::test]
async fn a_node_that_diverges_tells_nobody_and_takes_the_state_of_the_others_whether_it_leads_or_not() {
    for odd in [0, 1] {
        let nodes = three_nodes().await;
        let client = nodes[0].client();
        nodes[odd].plant_divergence().await;
        client.propose(set_timeout(7)).await.unwrap();
        assert_eq!(timeout_by(&client).await, Ok(7));

        let health = nodes[odd].await_health(|health| health.mended.is_some() && health.fault.is_none()).await;
        assert!(health.mended.unwrap().cause.contains("differed from that of the other nodes"));
        nodes[odd].await_own_timeout(7).await;
        for sound in [1 - odd, 2] {
            assert_eq!(nodes[sound].member.health().await.mended, None);
        }

        // It counts towards a majority again.
        nodes[2].member.stop().await.unwrap();
        client.propose(set_timeout(8)).await.unwrap();
        assert_eq!(timeout_by(&client).await, Ok(8));
    }
}

#[tokio::test]
async fn two_nodes_that_differ_answer_nothing_while_no_third_decides() {
    let nodes = three_nodes().await;
    nodes[2].member.stop().await.unwrap();
    nodes[0].plant_divergence().await;
    let hasty = nodes[0].client().with_patience(Duration::ZERO);
    let change = tokio::spawn(async move { hasty.propose(set_timeout(7)).await });

    let health = nodes[0].await_health(|health| !health.dissenters.is_empty()).await;
    assert_eq!((health.dissenters, health.fault), (vec![nodes[1].member.node.address.clone()], None));
    let answer = timeout_by(&nodes[0].client().with_patience(Duration::ZERO)).await;
    assert!(answer.as_ref().is_err_and(CatalogError::is_transient), "{answer:?}");
    change.abort();
    assert!(!change.await.is_ok_and(|reply| reply.is_ok()));
}

#[tokio::test]
async fn neither_of_two_nodes_that_differ_hands_its_state_on() {
    let nodes = three_nodes().await;
    nodes[2].member.stop().await.unwrap();
    nodes[0].plant_divergence().await;
    let hasty = nodes[0].client().with_patience(Duration::ZERO);
    tokio::spawn(async move { hasty.propose(set_timeout(7)).await });
    nodes[0].await_health(|health| !health.dissenters.is_empty()).await;

    for node in &nodes[..2] {
        let (dialer, address) = (nodes[2].member.catalog.dialer(), &node.member.node.address);
        let refusal = fetch(dialer, address, FetchCatalog { must_lead: false }, &mut Memory::default()).await;
        assert!(refusal.unwrap_err().to_string().contains("no majority has decided"));

        node.member.raft().unwrap().trigger().snapshot().await.unwrap();
        let has_begun = || ["snapshot.new", SNAPSHOT_FILE].iter().any(|name| node.folder.path().join(name).exists());
        node.await_health(|_| has_begun()).await;
    }
    for node in &nodes[..2] {
        // It waits for the snapshot to be finished or given up.
        node.member.stop().await.unwrap();
        assert!(!node.folder.path().join(SNAPSHOT_FILE).exists());
    }
}

#[tokio::test]
async fn a_rescue_knows_of_acknowledged_entries_that_the_log_has_lost() {
    let only = Running::found(&Authority::create().unwrap()).await;
    only.client().propose(set_timeout(7)).await.unwrap();
    only.member.stop().await.unwrap();
    let folder = only.folder.path();
    std::fs::remove_file(folder.join(STATE_FILE)).unwrap();
    let has_whole_log =
        async || Remains::read(folder, tempfile::tempdir().unwrap().path()).await.unwrap().has_whole_log;
    assert!(has_whole_log().await);

    let mut log = open_as_it_is(&folder.join(LOG_FILE)).await.unwrap();
    let loss = "DELETE FROM entries WHERE position = (SELECT max(position) FROM entries)";
    assert_eq!(sqlx::query(loss).execute(&mut log).await.unwrap().rows_affected(), 1);
    log.close().await.unwrap();
    assert!(!has_whole_log().await);
}
