//! Seeded calls on two mounts against a tree in memory, with the secondary compared at each cut.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags, copy_file_range, fallocate, renameat_with, setxattr};
use rustix::io::Errno;

use crate::harness::{Pair, SHARD, Site, assert_holds, data_runs, is_full_size, noise, xattr};

const BLOCK: usize = 4096;

#[derive(Clone, Default)]
struct Inode {
    /// A directory's names, each with its place among the inodes.
    names: Option<BTreeMap<String, usize>>,
    data: Vec<u8>,
    /// The blocks that are no hole.
    blocks: BTreeSet<usize>,
    mode: u32,
    note: Option<Vec<u8>>,
}

impl Inode {
    fn resize(&mut self, size: usize) {
        self.data.resize(size, 0);
        self.blocks.split_off(&size.div_ceil(BLOCK));
    }

    fn write(&mut self, offset: usize, data: &[u8]) {
        self.resize(self.data.len().max(offset + data.len()));
        self.data[offset..][..data.len()].copy_from_slice(data);
        self.blocks.extend(offset / BLOCK..(offset + data.len()).div_ceil(BLOCK));
    }

    fn punch(&mut self, range: Range<usize>) {
        let size = self.data.len();
        self.data[range.start.min(size)..range.end.min(size)].fill(0);
        let end = if range.end >= size { usize::MAX } else { range.end / BLOCK };
        self.blocks.retain(|block| !(range.start.div_ceil(BLOCK)..end).contains(block));
    }
}

/// The root is the first inode. A path is up to two names.
struct Model {
    is_encrypted: bool,
    inodes: Vec<Inode>,
    rng: SmallRng,
    mounts: [PathBuf; 2],
    /// Each with its inode. They outlast their names.
    open: Vec<(File, usize)>,
}

type Answer<T = ()> = Result<T, Errno>;

fn errno<T>(outcome: std::io::Result<T>) -> Answer<T> {
    outcome.map_err(|error| Errno::from_io_error(&error).unwrap())
}

impl Model {
    fn path(&mut self) -> String {
        let depth = 1 + usize::from(self.rng.random_bool(0.3));
        (0..depth).map(|_| ["a", "b", "c", "d"][self.rng.random_range(0..4)]).collect::<Vec<_>>().join("/")
    }

    /// Near an edge of a shard, and often of a block.
    fn offset(&mut self) -> usize {
        let near = self.rng.random_range(0..3) * SHARD + self.rng.random_range(0..6) * BLOCK;
        (near + [0, 0, 1, 3000][self.rng.random_range(0..4)]).saturating_sub(2 * BLOCK)
    }

    /// A path's directory, its last name, and what that stands for.
    fn find<'a>(&self, path: &'a str) -> Answer<(usize, &'a str, Option<usize>)> {
        let (parent, name) = match path.split_once('/') {
            Some((parent, name)) => (self.find(parent)?.2.ok_or(Errno::NOENT)?, name),
            None => (0, path),
        };
        Ok((parent, name, self.inodes[parent].names.as_ref().ok_or(Errno::NOTDIR)?.get(name).copied()))
    }

    fn set_name(&mut self, parent: usize, name: &str, inode: Option<usize>) {
        let names = self.inodes[parent].names.as_mut().unwrap();
        match inode {
            Some(inode) => names.insert(name.to_owned(), inode),
            None => names.remove(name),
        };
    }

    fn add(&mut self, path: &str, inode: Result<usize, Inode>) -> Answer<usize> {
        let (parent, name, None) = self.find(path)? else { return Err(Errno::EXIST) };
        let inode = inode.unwrap_or_else(|new| {
            self.inodes.push(new);
            self.inodes.len() - 1
        });
        self.set_name(parent, name, Some(inode));
        Ok(inode)
    }

    fn check_removable(&self, inode: usize, as_directory: bool) -> Answer {
        match (&self.inodes[inode].names, as_directory) {
            (None, true) => Err(Errno::NOTDIR),
            (Some(_), false) => Err(Errno::ISDIR),
            (Some(names), true) if !names.is_empty() => Err(Errno::NOTEMPTY),
            _ => Ok(()),
        }
    }

    fn remove(&mut self, path: &str, as_directory: bool) -> Answer {
        let (parent, name, inode) = self.find(path)?;
        self.check_removable(inode.ok_or(Errno::NOENT)?, as_directory).map(|()| self.set_name(parent, name, None))
    }

    fn rename(&mut self, from: &str, to: &str, exchanges: bool) -> Answer {
        let ((parent, name, moved), (new_parent, new_name, other)) = (self.find(from)?, self.find(to)?);
        let moved = moved.filter(|_| !exchanges || other.is_some()).ok_or(Errno::NOENT)?;
        match other {
            _ if moved == new_parent || (exchanges && other == Some(parent)) => return Err(Errno::INVAL),
            Some(other) if other == parent => return Err(Errno::NOTEMPTY),
            Some(other) if other == moved => return Ok(()),
            Some(other) if !exchanges => self.check_removable(other, self.inodes[moved].names.is_some())?,
            _ => {}
        }
        self.set_name(parent, name, other.filter(|_| exchanges));
        self.set_name(new_parent, new_name, Some(moved));
        Ok(())
    }

    fn change_names(&mut self) {
        let (mount, path, other) = (self.mounts[self.rng.random_range(0..2)].clone(), self.path(), self.path());
        let (at, found) = (mount.join(&path), self.find(&path).and_then(|(.., inode)| inode.ok_or(Errno::NOENT)));
        let (choice, is_file) =
            (self.rng.random_range(0..12), found.is_ok_and(|inode| self.inodes[inode].names.is_none()));
        let (got, expected) = match choice {
            0..4 if is_file => {
                return self.open.push((File::options().read(true).write(true).open(at).unwrap(), found.unwrap()));
            }
            0..4 => {
                let (file, inode) = (errno(File::create_new(at)), self.add(&path, Err(Inode::default())));
                assert_eq!(file.as_ref().err(), inode.as_ref().err(), "creating {path}");
                return self.open.extend(file.ok().zip(inode.ok()));
            }
            4 => (
                errno(fs::create_dir(at)),
                self.add(&path, Err(Inode { names: Some(BTreeMap::new()), ..Inode::default() })).map(drop),
            ),
            5 if is_file => {
                (errno(fs::hard_link(at, mount.join(&other))), self.add(&other, Ok(found.unwrap())).map(drop))
            }
            5 | 6 => (errno(fs::remove_dir(at)), self.remove(&path, true)),
            7 => (errno(fs::remove_file(at)), self.remove(&path, false)),
            8 | 9 => {
                let flags = if choice == 8 { RenameFlags::EXCHANGE } else { RenameFlags::empty() };
                (renameat_with(CWD, at, CWD, mount.join(&other), flags), self.rename(&path, &other, choice == 8))
            }
            10 => {
                let mode = 0o700 | self.rng.random_range(0..0o100);
                (
                    errno(fs::set_permissions(at, PermissionsExt::from_mode(mode))),
                    found.map(|inode| self.inodes[inode].mode = mode),
                )
            }
            _ => {
                let note = noise(self.rng.random(), 9);
                (
                    setxattr(at, "user.note", &note, XattrFlags::empty()),
                    found.map(|inode| self.inodes[inode].note = Some(note)),
                )
            }
        };
        assert_eq!(got, expected, "call {choice} on {path} and {other}");
    }

    fn use_a_file(&mut self) {
        let ([offset, other], [at, second]) =
            ([(); 2].map(|()| self.offset()), [(); 2].map(|()| self.rng.random_range(0..self.open.len())));
        let ((file, number), (source, source_number), data) =
            (&self.open[at], &self.open[second], noise(self.rng.random(), self.rng.random_range(1..5 * BLOCK)));
        let (choice, range) = (self.rng.random_range(0..14), offset.min(other)..offset.max(other) + 1);
        // Between two mounts the kernel would copy by itself, and fill the holes.
        let is_one_mount = file.metadata().unwrap().dev() == source.metadata().unwrap().dev();
        let template =
            (choice == 0 && number != source_number && is_one_mount).then(|| self.inodes[*source_number].clone());
        let inode = &mut self.inodes[*number];
        match (choice, template) {
            (_, Some(template)) => {
                file.set_len(0).unwrap();
                let (mut from, mut to) = (0, 0);
                while copy_file_range(source, Some(&mut from), file, Some(&mut to), 4 * SHARD).unwrap() > 0 {}
                (inode.data, inode.blocks) = (template.data, template.blocks);
            }
            (1, _) => file.set_len(offset as u64).map(|()| inode.resize(offset)).unwrap(),
            (2, _) => fallocate(
                file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                range.start as u64,
                range.len() as u64,
            )
            .map(|()| inode.punch(range))
            .unwrap(),
            (3, _) => file.sync_all().unwrap(),
            (4..9, _) => file.write_all_at(&data, offset as u64).map(|()| inode.write(offset, &data)).unwrap(),
            _ => {
                let (mut found, expected) = (data, inode.data.get(offset..).unwrap_or_default());
                let length = file.read_at(&mut found, offset as u64).unwrap();
                assert!(found[..length] == expected[..expected.len().min(found.len())], "a read at {offset}");
                assert_eq!(
                    file.metadata().map(|found| (found.len(), found.blocks())).unwrap(),
                    (inode.data.len() as u64, 8 * inode.blocks.len() as u64)
                );
            }
        }
    }

    fn links(&self, inode: usize, under: usize) -> u64 {
        self.inodes[under]
            .names
            .iter()
            .flatten()
            .map(|(_, child)| u64::from(*child == inode) + self.links(inode, *child))
            .sum()
    }

    fn compare(&self, path: &Path, number: usize) {
        let (inode, found) = (&self.inodes[number], path.metadata().unwrap());
        assert!(
            [0, found.mode() & 0o777].contains(&inode.mode) && xattr(path, "user.note").ok() == inode.note,
            "{}",
            path.display()
        );
        let Some(names) = &inode.names else {
            let blocks = data_runs(path).into_iter().flat_map(|run| run.start / BLOCK..run.end.div_ceil(BLOCK));
            assert_eq!(
                (found.nlink(), &blocks.collect()),
                (self.links(number, 0), &inode.blocks),
                "{}",
                path.display()
            );
            return assert_holds(path, &inode.data);
        };
        let listed = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut listed: Vec<_> = listed.collect();
        // An encrypted volume has an order of its own.
        assert!(self.is_encrypted || listed.is_sorted(), "{}", path.display());
        listed.sort();
        assert!(listed.iter().eq(names.keys()), "{}", path.display());
        names.iter().for_each(|(name, child)| self.compare(&path.join(name), *child));
    }
}

#[test]
fn random_calls_on_two_mounts_and_the_secondary_match_a_tree_in_memory() {
    follow_model(&Pair::sized(), 0..if is_full_size() { 20 } else { 2 });
}

#[test]
fn the_same_holds_for_an_encrypted_volume() {
    let (primary, secondary) = (Site::encrypted(if is_full_size() { 3 } else { 1 }), Site::with_volume(1, 1));
    fs::copy(primary.config().join("volume.key"), secondary.config().join("volume.key")).unwrap();
    follow_model(&Pair::of(primary, secondary), 20..if is_full_size() { 40 } else { 21 });
}

fn follow_model(pair: &Pair, seeds: std::ops::Range<u64>) {
    let mounts = [pair.near.clone(), pair.primary.mount()];
    for seed in seeds {
        println!("seed {seed}");
        let (name, root) = (seed.to_string(), Inode { names: Some(BTreeMap::new()), ..Inode::default() });
        fs::create_dir(pair.near.join(&name)).unwrap();
        let mut model = Model {
            is_encrypted: pair.primary.run("volume info").contains("Encryption:"),
            inodes: vec![root],
            rng: SmallRng::seed_from_u64(seed),
            mounts: mounts.each_ref().map(|mount| mount.join(&name)),
            open: Vec::new(),
        };
        for cut in 0..10 {
            // With the session stopped, all of these calls fall within one cut.
            pair.session("stop");
            for _ in 0..60 {
                if model.open.is_empty() || model.rng.random_bool(0.4) {
                    model.change_names()
                } else {
                    model.use_a_file()
                }
                model.open.drain(..model.open.len().saturating_sub(4));
            }
            pair.session("start");
            pair.session("wait");
            model.compare(&pair.far.join(&name), 0);
            model.compare(&model.mounts[cut % 2], 0);
        }
    }
}
