//! Members of a Raft group, over QUIC on loopback.

use shardvol_wire::catalog::{CreateVolume, Node, SetOptions};
use shardvol_wire::{Authority, Dialer, Issuing, Network, NodeId, Role, Router, listen};

use crate::Member;

const LOG_LENGTH: u64 = 20;

async fn member(authority: &Authority, founds: bool) -> (Member, tempfile::TempDir) {
    let (credentials, folder) = (authority.issue(Role::Node).unwrap(), tempfile::tempdir().unwrap());
    let endpoint = listen("127.0.0.1:0".parse().unwrap(), Network::Site, &credentials).unwrap();
    let node = Node { id: NodeId::random(), address: endpoint.local_addr().unwrap().to_string(), link: String::new() };
    let dialer = Dialer::new(Network::Site, &credentials).unwrap();
    Member::create(folder.path(), node.clone(), authority.clone(), dialer.clone(), founds).await.unwrap();
    let catalog = Member::open(folder.path(), node, authority.clone(), dialer, LOG_LENGTH).await.unwrap();
    let mut router = Router::default();
    catalog.serve(&mut router);
    tokio::spawn(router.serve(endpoint));
    (catalog, folder)
}

#[tokio::test]
async fn nodes_that_join_after_the_log_was_compacted_get_a_snapshot_and_can_lead() {
    let authority = Authority::create().unwrap();
    let (first, _folder) = member(&authority, true).await;
    let (client, mut volume) = (first.catalog.client(), crate::state::tests::volume(1, &[1]));
    volume.bricks[0].node = first.node.address.clone();
    client.propose(CreateVolume { volume }).await.unwrap();
    let set = |seconds: u64| SetOptions {
        name: "test".to_owned(),
        pairs: vec![("ping-timeout".to_owned(), seconds.to_string())],
    };
    for seconds in 1..=3 * LOG_LENGTH {
        client.propose(set(seconds)).await.unwrap();
    }
    first.raft.metrics().wait_for(|metrics| metrics.purged.is_some()).await.unwrap();

    let others = [member(&authority, false).await, member(&authority, false).await];
    for (other, folder) in &others {
        assert_eq!(first.probe(&other.node.address).await, Ok(Ok(true)));
        assert!(folder.path().join("snapshot.db").exists());
    }
    first.stop().await.unwrap();
    let site = others[0].0.catalog.client().call(&shardvol_wire::catalog::GetSite {}).await.unwrap();
    assert_eq!((site.nodes.len(), site.volumes[0].options().ping_timeout.as_secs()), (3, 3 * LOG_LENGTH));
}
