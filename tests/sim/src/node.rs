//! A simulated node: the production assembly, over a model of Raft and the host's simulated disks.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use futures::FutureExt;
use futures::future::BoxFuture;
use shardvol_brick::{Brick, Bricks};
use shardvol_catalog::Catalog;
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::{self, Identify, Node};
use shardvol_format::{Authority, Network, Role};
use shardvol_net::{Issuing, Router};
use shardvol_node::{Assembly, Disks, Parts};
use shardvol_task::Jobs;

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

/// Those of the process's host.
struct HostDisks(Process);

impl Disks for HostDisks {
    fn open<'a>(&'a self, brick: &'a catalog::Brick, jobs: &'a Jobs) -> BoxFuture<'a, Result<Arc<Brick>, BrickError>> {
        let Self(process) = self;
        let disk = process.sim.lock().hosts[process.host].disks.iter().position(|disk| disk.brick == brick.id);
        let access = Access { process: process.clone(), disk: disk.expect("each brick has a disk"), inode: 0 };
        Brick::over(brick.id, Arc::new(access.clone()), Box::new(access), jobs).boxed()
    }
}

pub async fn start(process: Process, site: usize) -> Running {
    let member = Arc::new(Member::new(process.clone(), site));
    let catalog = Catalog::simulated(address(process.host, Network::Site), process.dialer(Role::Node), member.clone());
    let mut router = Router::default();
    catalog.serve(&mut router);
    router.on(Role::is_member, &(), |(), _, Identify {}| async { Ok(Node::default()) });
    let parts = Parts {
        catalog: catalog.clone(),
        site_key: AUTHORITY.clone().into(),
        disks: Arc::new(HostDisks(process)),
        // No simulated schedule has a hook.
        hooks: PathBuf::new(),
    };
    let assembly = Assembly::new(parts, &mut router);
    let running = Running { routers: [Arc::new(router), assembly.link()], bricks: assembly.bricks().clone() };

    assembly.open_bricks();
    tokio::spawn(async move { member.take_part(&catalog).await });
    tokio::spawn(async move { assembly.lead().await });
    running
}
