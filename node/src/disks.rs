//! A real node's disks: bricks in folders, and the file system under each, as the node tells `volume status detail`.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use futures::FutureExt;
use futures::future::BoxFuture;
use shardvol_brick::Brick;
use shardvol_catalog::Catalog;
use shardvol_format::brick::{BrickError, DescribeDisk, Disk};
use shardvol_format::{Role, catalog};
use shardvol_janitor::Disks;
use shardvol_net::Router;
use shardvol_task::{Jobs, blocking};

/// Each brick is in the folder that the catalog names.
pub struct Folders;

impl Disks for Folders {
    fn open<'a>(&'a self, brick: &'a catalog::Brick, jobs: &'a Jobs) -> BoxFuture<'a, Result<Arc<Brick>, BrickError>> {
        Brick::open(brick.id, brick.path.clone(), jobs).boxed()
    }
}

pub fn serve(catalog: &Catalog, site: &mut Router) {
    site.on(Role::is_admin, catalog, |catalog, _, DescribeDisk { brick }| async move {
        let site = catalog.site().borrow().clone();
        let own =
            site.hosts().find_map(|state| state.volume.brick(brick)).filter(|brick| brick.node == catalog.address());
        let path = own.ok_or(BrickError::Offline)?.path.clone();
        Ok(blocking(move || describe(Path::new(&path))).await?)
    });
}

fn describe(brick: &Path) -> io::Result<Disk> {
    let (brick, counts) = (brick.canonicalize()?, rustix::fs::statvfs(brick)?);
    let mounts = fs::read("/proc/self/mounts")?;
    let mounts = String::from_utf8_lossy(&mounts);
    let rows = mounts.lines().filter_map(|line| line.split(' ').collect::<Vec<_>>().first_chunk().copied());
    // Of two mounts in one place, the later hides the earlier.
    let [device, _, file_system, mount_options] = rows
        .filter(|[_, place, _, _]| brick.starts_with(place.replace("\\040", " ")))
        .max_by_key(|[_, place, _, _]| place.len())
        .unwrap_or(["N/A"; 4])
        .map(str::to_owned);
    let (block_size, inodes_total, inodes_free) = (counts.f_frsize, counts.f_files, counts.f_ffree);
    Ok(Disk { device, file_system, mount_options, block_size, inodes_total, inodes_free })
}
