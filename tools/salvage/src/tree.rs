//! Rebuilds a volume's tree as its catalog has it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use shardvol_catalog::rescue::{Described, Remains, Writing};
use shardvol_catalog::{OpenShardState, VolumeState};
use shardvol_crypt::{Codec, Hiding};
use shardvol_format::catalog::{CatalogError, FsError, Kind, Shard};
use shardvol_format::{CutId, Gfid, ShardId, Version};

use crate::shards::{Pieces, Replicas, Target};
use crate::{Flaw, Outcome, Salvage, SalvageError, Selection, nameless, output, unwritable};

pub(crate) struct Walk<'a> {
    pieces: Pieces<'a>,
    remains: &'a Remains,
    state: &'a VolumeState,
    snapshot: Option<&'a str>,
    cut: CutId,
    start: &'a Path,
    /// The inodes that have been made, with the paths of those that have more names.
    made: BTreeMap<Gfid, Option<PathBuf>>,
    /// Some rows cannot be read.
    has_gaps: bool,
}

/// Which version of a shard is taken.
struct Choice {
    replicas: Replicas,
    version: Version,
    /// The shard's bytes that are known to lie within the file, whatever the catalog says of its size.
    length: u64,
    flaw: Option<Flaw>,
}

/// A damaged catalog must not lead out of the folder.
fn is_plain(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

impl<'a> Walk<'a> {
    pub fn new(
        pieces: Pieces<'a>,
        remains: &'a Remains,
        state: &'a VolumeState,
        only: Option<&'a Selection>,
    ) -> Outcome<Self> {
        let (snapshot, all) = (only.and_then(|only| only.snapshot.as_deref()), state.live_snapshots());
        let cut = match snapshot.map(|name| all.iter().find(|it| it.name == name).ok_or(name)) {
            None => state.readable_cut(),
            Some(Ok(snapshot)) => snapshot.cut.id,
            Some(Err(name)) => {
                let names: Vec<_> = all.iter().map(|it| &it.name[..]).collect();
                let others = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
                return Err(SalvageError::NoSnapshot { volume: state.volume.name.clone(), name: name.into(), others });
            }
        };
        let start = only.map_or(Path::new(""), |only| &only.path);
        Ok(Self { pieces, remains, state, snapshot, cut, start, made: BTreeMap::new(), has_gaps: false })
    }

    /// What follows the volume's name in that of its folder.
    pub fn suffix(&self) -> String {
        self.snapshot.map(|snapshot| format!("@{snapshot}")).unwrap_or_default()
    }

    /// Whether writers change what it shows. On a secondary they write what no reader sees yet.
    fn is_live(&self) -> bool {
        self.snapshot.is_none() && self.state.volume.primary.is_none()
    }

    async fn described(&self, gfid: Gfid) -> Result<Described, CatalogError> {
        let mut found = self.remains.described(self.state.volume.id, self.cut, gfid).await?.ok_or(FsError::NotFound)?;
        let Some(key) = &self.pieces.key else { return Ok(found) };
        found.inode = key.show_inode(found.inode)?;
        // What does not decrypt gets a name that cannot be made, and is reported for that.
        for (name, _) in &mut found.entries {
            *name = key.show_name(name).unwrap_or_else(|_| [b"/", &name[..]].concat());
        }
        for xattr in &mut found.xattrs {
            let shown =
                key.show_xattr_name(&xattr.0).and_then(|name| Ok((key.show_value(&name, xattr.1.clone())?, name)));
            if let Ok((value, name)) = shown {
                *xattr = (name, value);
            }
        }
        Ok(found)
    }

    /// Follows the selected path, and makes the directories that lead to it. They let nobody else in, as theirs may not.
    async fn descend(&self, folder: &Path) -> Outcome<(PathBuf, Gfid)> {
        let (mut path, mut gfid) = (folder.to_owned(), Gfid::ROOT);
        for name in self.start.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir)) {
            let entries = self.described(gfid).await.map(|found| found.entries).unwrap_or_default();
            let entry = entries.iter().find(|(entry, _)| is_plain(entry) && entry == name.as_os_str().as_bytes());
            gfid = entry.ok_or_else(|| SalvageError::NoPath { path: self.start.to_owned() })?.1.gfid;
            path.push(name);
        }
        let parent = path.parent().unwrap_or(folder);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(parent).map_err(unwritable(parent))?;
        Ok((path, gfid))
    }

    pub async fn run(&mut self, salvage: &mut Salvage<'_>, folder: &Path) -> Outcome {
        let (mut stack, mut directories) = (vec![self.descend(folder).await?], Vec::new());
        while let Some((path, gfid)) = stack.pop() {
            if let Some(first) = self.made.get(&gfid) {
                let first = first.as_ref().ok_or_else(|| io::Error::other("the catalog gives it a second name"));
                salvage.settle(&path, first.and_then(|first| fs::hard_link(first, &path)))?;
                continue;
            }
            let mut found = match self.described(gfid).await {
                Ok(found) => found,
                Err(cause) => {
                    salvage.report.add(&path, Flaw::Undescribed(cause));
                    self.has_gaps = true;
                    continue;
                }
            };
            let made = self.make(salvage, &path, gfid, &found).await;
            if !salvage.settle(&path, made)? {
                continue;
            }
            let is_directory = found.inode.kind == Kind::Directory;
            self.made.insert(gfid, (!is_directory && found.inode.links > 1).then(|| path.clone()));
            for (name, child) in std::mem::take(&mut found.entries).into_iter().rev().filter(|_| is_directory) {
                if is_plain(&name) {
                    stack.push((path.join(OsStr::from_bytes(&name)), child.gfid));
                } else {
                    let instead = path.join(child.gfid.to_string());
                    salvage.report.add(&instead, Flaw::Misnamed(name));
                    stack.push((instead, child.gfid));
                }
            }
            if is_directory {
                directories.push((path, found.inode, found.xattrs));
            } else {
                salvage.set_attributes(&path, &found.inode, &found.xattrs);
            }
        }
        directories.iter().rev().for_each(|(path, inode, xattrs)| salvage.set_attributes(path, inode, xattrs));
        if self.snapshot.is_none() && self.start.as_os_str().is_empty() && self.state.volume.host.is_none() {
            self.gather_rest(salvage, folder).await?;
        }
        Ok(())
    }

    /// Deals with the files on the bricks that the catalog has not heard of, or whose rows it has lost.
    async fn gather_rest(&self, salvage: &mut Salvage<'_>, folder: &Path) -> Outcome {
        let mut rest = Vec::new();
        for gfid in self.pieces.gfids().into_iter().filter(|gfid| !self.made.contains_key(gfid)) {
            let is_new = async || self.is_live() && self.pieces.has_since(gfid, self.remains.horizon).await;
            if self.has_gaps || is_new().await {
                rest.push(gfid);
            }
        }
        if !rest.is_empty() && (self.has_gaps || salvage.request.newer) {
            let mut path = folder.as_os_str().to_owned();
            path.push(nameless::SUFFIX);
            salvage.nameless(&self.pieces, rest, self.state.volume.options().shard_size, Path::new(&path)).await?;
        } else if !rest.is_empty() {
            salvage.report.add(folder, Flaw::Behind);
        }
        Ok(())
    }

    async fn make(&self, salvage: &mut Salvage<'_>, path: &Path, gfid: Gfid, found: &Described) -> io::Result<()> {
        let Some(file) = output::create(path, &found.inode)? else { return Ok(()) };
        let mut writing = None;
        if self.is_live() {
            let writer = self.remains.writing(self.state.volume.id, gfid).await;
            writing = writer.map_err(|cause| salvage.report.add(path, Flaw::Undescribed(cause))).ok().flatten();
        }
        let is_open = writing.as_ref().is_some_and(|writing| !writing.shards.is_empty());
        let Writing { durable_size: mut size, shards: open } =
            writing.filter(|_| is_open).unwrap_or(Writing { durable_size: found.inode.size, shards: BTreeMap::new() });
        let mut indexes: BTreeSet<_> = found.shards.keys().chain(open.keys()).copied().collect();
        indexes.extend(self.pieces.indexes(gfid).into_iter().filter(|_| self.is_live()));
        let shard_size = found.inode.shard_size;
        for index in indexes {
            let (shard, start) = (ShardId { gfid, index }, index.0.saturating_mul(shard_size));
            let codec = Codec::of(self.pieces.key.as_ref(), &found.inode, index);
            let Choice { mut replicas, version, length, flaw } =
                self.choose(shard, &codec, found.shards.get(&index), open.get(&index), salvage.request.newer).await;
            replicas.codec = codec;
            let end = start.saturating_add(shard_size);
            size = if length > 0 { size.max(start.saturating_add(length).min(end)) } else { size };
            if let Some(flaw) = flaw {
                // One that lies past the end may be missing from it.
                salvage.report.add_range(path, start..if start < size { end.min(size) } else { end }, flaw);
            }
            // Unless a later shard may add to the size, what lies past it is neither data nor a loss.
            let end = if is_open || salvage.request.newer { end } else { size.clamp(start, end) };
            salvage.copy_shard(&mut replicas, version, &Target { path, file: &file }, start..end)?;
        }
        if is_open {
            salvage.report.add(path, Flaw::Open);
        }
        salvage.report.files += 1;
        file.set_len(size)
    }

    /// An open shard ends where recovery would close it.
    async fn choose(
        &self,
        shard: ShardId,
        codec: &Codec,
        row: Option<&Shard>,
        open: Option<&OpenShardState>,
        newer: bool,
    ) -> Choice {
        let (mut replicas, mut length, mut flaw) = (self.pieces.load(shard).await, 0, None);
        if let Some(head) = replicas.head_from(self.remains.horizon).filter(|_| self.is_live()) {
            if newer {
                replicas.codec = codec.clone();
                return Choice {
                    length: replicas.length(head),
                    replicas,
                    version: head.version,
                    flaw: Some(Flaw::Newer),
                };
            }
            flaw = Some(Flaw::Behind);
        }
        let mut wanted = row.map_or(Version::EMPTY, |row| row.version);
        if let Some(open) = open.filter(|open| !open.staged && open.opened.lender.is_none()) {
            let head = replicas.head(Version::new(open.opened.generation, u64::MAX));
            let head = head.filter(|head| head.version.generation == open.opened.generation).unwrap_or_default();
            (wanted, length) = (head.version.max(open.reported), head.end.into());
            flaw = flaw.or((!replicas.meet_every_quorum(&self.pieces, open)).then_some(Flaw::Unsure));
        } else if let Some(lender) = row.and_then(|row| row.lender) {
            replicas = self.pieces.load(lender).await;
        }
        if replicas.holds(wanted) {
            return Choice { replicas, version: wanted, length, flaw };
        }
        // What came before the row's origin is another life of the shard.
        let is_kin = |version: &Version| row.is_none_or(|row| version.generation >= row.origin.min(wanted.generation));
        let (version, flaw) = match (replicas.successor(wanted), replicas.head(wanted).map(|head| head.version)) {
            (Some(later), _) => (later.version, Flaw::Newer),
            (None, Some(earlier)) if is_kin(&earlier) => (earlier, Flaw::Older),
            _ => (Version::EMPTY, replicas.failure.take().map_or(Flaw::Missing, Flaw::Unreadable)),
        };
        Choice { replicas, version, length, flaw: Some(flaw) }
    }
}
