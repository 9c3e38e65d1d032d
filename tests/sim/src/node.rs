//! A simulated node: the production catalog, bricks, janitor and both ends of geo-replication.

use std::sync::{Arc, LazyLock};

use shardvol_brick::{Brick, Bricks};
use shardvol_catalog::{Catalog, Leader};
use shardvol_format::catalog::{Identify, Node};
use shardvol_format::{Authority, Network, Role};
use shardvol_georep::Replication;
use shardvol_net::{Issuing, Router};

use crate::consensus::Member;
use crate::disk::Access;
use crate::network::address;
use crate::world::Process;

/// Certificates only carry roles here, so one authority serves every site of every run.
pub static AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority::create().expect("a key can be made"));

pub struct Running {
    /// Of the site's port, and of the link's.
    pub routers: [Arc<Router>; 2],
    pub bricks: Bricks,
}

pub async fn start(process: Process, site: usize) -> Running {
    let (dialer, member) = (process.dialer(Role::Node), Arc::new(Member::new(process.clone(), site)));
    let catalog = Catalog::simulated(address(process.host, Network::Site), dialer.clone(), member.clone());
    let (bricks, mut own) = (Bricks::new(dialer.clone()), Router::default());
    catalog.serve(&mut own);
    own.on(Role::is_member, &(), |(), _, Identify {}| async { Ok(Node::default()) });
    bricks.serve(&mut own);
    let replication = Replication::start(&catalog, &bricks, AUTHORITY.clone(), &mut own);
    let link = replication.link.clone();

    let open = move |brick: shardvol_format::catalog::Brick| {
        let disk = process.sim.lock().hosts[process.host].disks.iter().position(|disk| disk.brick == brick.id);
        let access = Access { process: process.clone(), disk: disk.expect("each brick has a disk"), inode: 0 };
        Brick::over(brick.id, Arc::new(access.clone()), Box::new(access))
    };
    tokio::spawn(shardvol_janitor::keep_bricks(catalog.clone(), bricks.clone(), open));
    let follower = catalog.clone();
    tokio::spawn(async move { member.take_part(&follower).await });
    tokio::spawn(async move {
        let lead = |leader: Leader| {
            futures::future::join(replication.lead(leader.clone()), shardvol_janitor::tend(leader, dialer.clone()))
        };
        catalog.while_leading(|leader| futures::FutureExt::map(lead(leader), drop)).await;
    });
    Running { routers: [Arc::new(own), link], bricks }
}
