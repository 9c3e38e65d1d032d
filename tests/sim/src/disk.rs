//! A brick's disk, with a page cache in front of it. A power cut keeps any of the sectors and names
//! that were not synced, and may take the changelog's last transaction.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use rand::Rng;
use rand::rngs::SmallRng;
use shardvol_brick::medium::{File, Index, Medium, Name};
use shardvol_changelog::{Indexed, Update};
use shardvol_format::brick::Space;
use shardvol_format::{BrickId, ShardId};

use crate::world::{Event, Process};

const SECTOR: usize = 512;
const CAPACITY: u64 = 1 << 30;

#[derive(Clone, Default)]
struct Inode {
    cached: Vec<u8>,
    stored: Vec<u8>,
    dirty: BTreeSet<usize>,
}

impl Inode {
    fn store(&mut self, sector: usize) {
        let end = ((sector + 1) * SECTOR).min(self.stored.len()).min(self.cached.len());
        let range = (sector * SECTOR).min(end)..end;
        self.stored[range.clone()].copy_from_slice(&self.cached[range]);
    }
}

type Changelog = BTreeMap<ShardId, (u64, Indexed)>;

#[derive(Clone, Default)]
pub struct Disk {
    pub brick: BrickId,
    inodes: Vec<Inode>,
    names: BTreeMap<Name, usize>,
    stored_names: BTreeMap<Name, usize>,
    pub stamp: u64,
    changelog: Changelog,
    changelog_before: Changelog,
    pub is_full: bool,
    /// The next sync fails, and drops its pages as Linux does.
    pub fails_to_sync: bool,
    pub has_failed: bool,
    pub backup: Option<Box<Disk>>,
}

impl Disk {
    pub fn new(brick: BrickId) -> Self {
        Self { brick, ..Self::default() }
    }

    pub fn cut_power(&mut self, rng: &mut SmallRng) {
        let survival = [0, 0, 50, 95, 100][rng.random_range(0..5)];
        for inode in &mut self.inodes {
            let (short, long) =
                (inode.stored.len().min(inode.cached.len()), inode.stored.len().max(inode.cached.len()));
            let length =
                [inode.stored.len(), inode.cached.len(), rng.random_range(short..=long)][rng.random_range(0..3)];
            inode.stored.resize(length, 0);
            for sector in std::mem::take(&mut inode.dirty).into_iter().filter(|_| rng.random_ratio(survival, 100)) {
                inode.store(sector);
            }
            inode.cached.clone_from(&inode.stored);
        }
        for name in BTreeSet::from_iter(self.names.keys().chain(self.stored_names.keys()).copied()) {
            if rng.random() {
                self.store_name(name);
            }
        }
        self.stored_names.remove(&Name::Draft);
        self.names = self.stored_names.clone();
        if rng.random() {
            self.changelog = self.changelog_before.clone();
        }
        self.changelog_before = self.changelog.clone();
    }

    fn store_name(&mut self, name: Name) {
        let _before = match self.names.get(&name) {
            Some(inode) => self.stored_names.insert(name, *inode),
            None => self.stored_names.remove(&name),
        };
    }

    pub fn lose_changelog(&mut self) {
        (self.changelog, self.changelog_before, self.stamp) = Default::default();
    }

    /// A piece that the changelog knows for good, with what it knows.
    fn settled_piece(&self, rng: &mut SmallRng) -> Option<(ShardId, usize, Indexed)> {
        let (shard, (layout, indexed)) =
            self.changelog_before.iter().nth(rng.random_range(0..self.changelog_before.len().max(1)))?;
        let inode = *self.names.get(&Name::Piece(*shard))?;
        let is_current = self.inodes[inode].stored.get(36..44) == Some(&layout.to_le_bytes());
        (is_current && self.changelog.contains_key(shard)).then(|| (*shard, inode, indexed.clone()))
    }

    /// Flips a bit of a block, or of a preamble.
    pub fn rot(&mut self, rng: &mut SmallRng) {
        let Some((_, inode, indexed)) = self.settled_piece(rng) else { return };
        let entry = indexed
            .entries
            .get(rng.random_range(0..=indexed.entries.len()))
            .filter(|entry| entry.header.body_length() > 0);
        let at = entry.map_or(20, |entry| (entry.position + rng.random_range(0..entry.header.body_length())) as usize);
        let Inode { cached, stored, .. } = &mut self.inodes[inode];
        cached.get_mut(at).into_iter().chain(stored.get_mut(at)).for_each(|byte| *byte ^= 1);
    }

    pub fn remove_a_piece(&mut self, rng: &mut SmallRng) -> Option<ShardId> {
        let (shard, ..) = self.settled_piece(rng)?;
        self.names.remove(&Name::Piece(shard));
        self.stored_names.remove(&Name::Piece(shard));
        Some(shard)
    }
}

/// A process's way to one of its host's disks, or to one file on it.
#[derive(Clone)]
pub struct Access {
    pub process: Process,
    pub disk: usize,
    pub inode: usize,
}

impl Access {
    fn with<T>(&self, work: impl FnOnce(&mut Disk) -> io::Result<T>) -> io::Result<T> {
        let mut world = self.process.sim.lock();
        if !world.is_alive(&self.process) {
            return Err(io::Error::other("the process is dead"));
        }
        work(&mut world.hosts[self.process.host].disks[self.disk])
    }

    fn file(&self, inode: usize) -> Arc<dyn File> {
        Arc::new(Self { inode, ..self.clone() })
    }

    fn with_inode<T>(&self, work: impl FnOnce(&mut Inode) -> T) -> io::Result<T> {
        self.with(|disk| Ok(work(&mut disk.inodes[self.inode])))
    }

    fn with_changelog<T: Send + 'static>(&self, work: impl FnOnce(&mut Disk) -> T) -> BoxFuture<'_, io::Result<T>> {
        std::future::ready(self.with(|disk| Ok(work(disk)))).boxed()
    }
}

impl Medium for Access {
    fn open(&self, name: Name, _: bool) -> io::Result<Option<Arc<dyn File>>> {
        self.with(|disk| Ok(disk.names.get(&name).map(|inode| self.file(*inode))))
    }

    fn create(&self, name: Name) -> io::Result<Arc<dyn File>> {
        self.with(|disk| {
            disk.names.insert(name, disk.inodes.len());
            disk.inodes.push(Inode::default());
            Ok(self.file(disk.inodes.len() - 1))
        })
    }

    fn rename(&self, from: Name, to: Name) -> io::Result<()> {
        self.with(|disk| {
            disk.names.remove(&from).map(|inode| disk.names.insert(to, inode)).ok_or(io::ErrorKind::NotFound.into())
        })?;
        if from == Name::Draft {
            self.process.sim.lock().witness(self.process.host, &Event::Renamed);
        }
        Ok(())
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        self.with(|disk| Ok(disk.names.remove(&name))).map(drop)
    }

    fn sync_name(&self, name: Name) -> io::Result<()> {
        self.with(|disk| {
            disk.store_name(name);
            Ok(())
        })
    }

    fn list(&self, bucket: u8) -> io::Result<Vec<ShardId>> {
        let piece = |name: &Name| if let Name::Piece(shard) = name { Some(*shard) } else { None };
        self.with(|disk| {
            Ok(disk.names.keys().filter_map(piece).filter(|shard| shard.gfid.as_bytes()[0] == bucket).collect())
        })
    }

    fn space(&self) -> io::Result<Space> {
        self.with(|disk| Ok(Space { total: CAPACITY, free: if disk.is_full { 0 } else { CAPACITY } }))
    }

    fn stamp(&self) -> io::Result<u64> {
        self.with(|disk| Ok(disk.stamp))
    }

    fn set_stamp(&self, stamp: u64) -> io::Result<()> {
        self.with(|disk| Ok(std::mem::replace(&mut disk.stamp, stamp))).map(drop)
    }

    fn check(&self) -> io::Result<()> {
        self.with(|_| Ok(()))
    }
}

impl File for Access {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<()> {
        let range = position as usize..position as usize + buffer.len();
        self.with_inode(|inode| inode.cached.get(range).map(|bytes| buffer.copy_from_slice(bytes)))?
            .ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn read_cached(&self, _: &mut [u8], _: u64) -> usize {
        0
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        let range = position as usize..position as usize + bytes.len();
        self.with_inode(|inode| {
            inode.cached.resize(inode.cached.len().max(range.end), 0);
            inode.dirty.extend(range.start / SECTOR..range.end.div_ceil(SECTOR));
            inode.cached[range].copy_from_slice(bytes);
        })
    }

    fn length(&self) -> io::Result<u64> {
        self.with_inode(|inode| inode.cached.len() as u64)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.with_inode(|inode| inode.cached.resize(length as usize, 0))
    }

    fn sync(&self) -> io::Result<()> {
        self.with(|disk| {
            let inode = &mut disk.inodes[self.inode];
            inode.stored.resize(inode.cached.len(), 0);
            let dirty = std::mem::take(&mut inode.dirty);
            if std::mem::take(&mut disk.fails_to_sync) {
                disk.has_failed = true;
                return Err(io::Error::other("the sync failed"));
            }
            dirty.into_iter().for_each(|sector| inode.store(sector));
            Ok(())
        })
    }

    fn uncache(&self, position: u64) -> io::Result<()> {
        self.with_inode(|Inode { cached, stored, dirty }| {
            let sectors =
                cached.chunks_mut(SECTOR).zip(stored.chunks(SECTOR)).enumerate().skip(position as usize / SECTOR);
            for (_, (cached, stored)) in
                sectors.filter(|(sector, (a, b))| !dirty.contains(sector) && a.len() == b.len())
            {
                cached.copy_from_slice(stored);
            }
        })
    }

    fn identity(&self) -> io::Result<u64> {
        Ok(self.inode as u64)
    }
}

impl Index for Access {
    fn load(&self, shard: ShardId, layout: u64) -> BoxFuture<'_, io::Result<Option<Indexed>>> {
        self.with_changelog(|disk| {
            disk.changelog.get(&shard).filter(|(own, _)| *own == layout).map(|(_, indexed)| indexed.clone())
        })
    }

    fn layout(&self, shard: ShardId) -> BoxFuture<'_, io::Result<Option<u64>>> {
        self.with_changelog(|disk| disk.changelog.get(&shard).map(|(layout, _)| *layout))
    }

    fn record<'a>(&'a self, updates: &'a [Update]) -> BoxFuture<'a, io::Result<()>> {
        self.with_changelog(|disk| {
            disk.changelog_before = disk.changelog.clone();
            for update in updates {
                let (layout, indexed) = disk.changelog.entry(update.shard).or_default();
                if update.start == 0 {
                    (*layout, *indexed) = (update.layout, Indexed::default());
                }
                assert_eq!(
                    (*layout, indexed.length),
                    (update.layout, update.start),
                    "an update does not follow the one before"
                );
                indexed.entries.extend(&update.entries);
                indexed.length = update.finish;
            }
        })
    }

    fn forget(&self, shard: ShardId) -> BoxFuture<'_, io::Result<()>> {
        self.with_changelog(|disk| {
            disk.changelog_before = disk.changelog.clone();
            disk.changelog.remove(&shard);
        })
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;
    use shardvol_brick::Brick;
    use shardvol_format::brick::{Record, Run};
    use shardvol_format::{Extent, Generation, Gfid, ShardIndex, Version};

    use super::*;
    use crate::world::World;

    const SHARD: ShardId = ShardId { gfid: Gfid::ROOT, index: ShardIndex(0) };
    const WRITTEN: Version = Version::new(Generation(1), 1);

    fn disk() -> Access {
        let mut world = World::new(0, |_| {});
        world.hosts[0].disks.push(Disk::new(BrickId(0)));
        Access { process: Process { sim: Arc::new(Mutex::new(world)), host: 0, life: 0 }, disk: 0, inode: 0 }
    }

    async fn open(disk: &Access) -> Arc<Brick> {
        Brick::over(BrickId(0), Arc::new(disk.clone()), Box::new(disk.clone()), &shardvol_task::Jobs::default())
            .await
            .unwrap()
    }

    /// Says whether the record is durable.
    async fn write(brick: &Brick) -> bool {
        let records = vec![Record { extent: Extent::data(0, &[1]), end: 1 }];
        brick
            .append(&Run { shard: SHARD, generation: WRITTEN.generation, after: Version::EMPTY, records })
            .await
            .unwrap();
        brick.commit(SHARD, WRITTEN).await == Ok(WRITTEN)
    }

    #[tokio::test]
    async fn a_piece_whose_first_sync_failed_keeps_what_is_committed_after_a_restart() {
        let disk = disk();
        disk.with(|disk| Ok(std::mem::replace(&mut disk.fails_to_sync, true))).unwrap();
        assert!(!write(&*open(&disk).await).await);
        assert!(write(&*open(&disk).await).await);
        disk.process.sim.lock().hosts[0].disks[0].cut_power(&mut rand::SeedableRng::seed_from_u64(0));
        assert_eq!(open(&disk).await.holds(SHARD, WRITTEN).await, Ok(true));
    }
}
