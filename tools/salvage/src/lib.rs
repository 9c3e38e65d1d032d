//! Rebuilds plain files from the folders of a dead site, and changes nothing in those.
//!
//! The catalog that has got furthest gives the names, and the version of each shard. Each block comes from any piece
//! that has it sound, on whichever brick that lies. What differs from the catalog's word is a *finding*.

mod findings;
mod folders;
mod fragments;
mod nameless;
mod output;
mod shards;
mod tree;

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use shardvol_brick::offline::OfflineBrick;
use shardvol_brick::rescue::era;
use shardvol_catalog::VolumeState;
use shardvol_catalog::rescue::Remains;
use shardvol_format::VolumeId;
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::is_name;

pub use self::findings::{Finding, Flaw, Report, Salvaged};
use self::folders::Folders;
use self::shards::Pieces;
use self::tree::Walk;

type Outcome<T = ()> = Result<T, SalvageError>;

#[derive(Debug, thiserror::Error)]
pub enum SalvageError {
    #[error("cannot read {path}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {path}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Brick(#[from] BrickError),
    #[error("{path} is neither a brick nor a node's folder, and holds none")]
    Nothing { path: PathBuf },
    #[error("there is no brick among the folders; give the bricks too")]
    NoBrick,
    #[error("the node of {path} runs; stop it first")]
    Running { path: PathBuf },
    #[error("{path} is not empty; name a new or empty folder")]
    NotEmpty { path: PathBuf },
    #[error("{path} lies inside {folder}, which must stay as it is; name a folder elsewhere")]
    Inside { path: PathBuf, folder: PathBuf },
    #[error("no catalog has the volume {name} on these bricks; give one of its bricks, and a node's folder")]
    NoVolume { name: String },
    #[error("volume {volume} has no snapshot {name}; it has: {others}")]
    NoSnapshot { volume: String, name: String, others: String },
    #[error("the catalog has no {path}")]
    NoPath { path: PathBuf },
}

pub struct Request {
    /// Bricks, nodes' folders, and folders that hold some.
    pub folders: Vec<PathBuf>,
    /// A node's folder to try if there is none among those.
    pub usual_node: Option<PathBuf>,
    pub to: PathBuf,
    pub only: Option<Selection>,
    /// Take what the bricks have from after the catalog's end.
    pub newer: bool,
    /// Of the files that no catalog describes.
    pub shard_size: Option<u64>,
    pub keys: shardvol_crypt::Keyring,
}

/// A part of one volume.
pub struct Selection {
    pub volume: String,
    pub snapshot: Option<String>,
    pub path: PathBuf,
}

/// What all steps share.
struct Salvage<'a> {
    request: &'a Request,
    report: Report,
    /// Told of each number of bytes that is written.
    progress: &'a dyn Fn(u64),
}

fn unwritable(path: &Path) -> impl Fn(io::Error) -> SalvageError {
    move |cause| SalvageError::Write { path: path.to_owned(), cause }
}

/// Makes a folder in `request.to` for each volume, and says what is wrong with the files in it.
pub async fn salvage(request: &Request, progress: &dyn Fn(u64)) -> Outcome<Report> {
    let (folders, to) = (Folders::find(request)?, &request.to);
    folders.check_apart(to)?;
    DirBuilder::new().recursive(true).mode(0o700).create(to).map_err(unwritable(to))?;
    if fs::read_dir(to).map_err(unwritable(to))?.flatten().any(|entry| entry.file_name() != "lost+found") {
        return Err(SalvageError::NotEmpty { path: to.clone() });
    }
    let scratch = tempfile::Builder::new().prefix(".scratch").tempdir_in(to).map_err(unwritable(to))?;
    let mut salvage = Salvage { request, report: Report::default(), progress };
    let bricks = salvage.open_bricks(&folders.bricks, scratch.path())?;
    let catalogs = salvage.read_catalogs(&folders.catalogs, scratch.path()).await;
    salvage.volumes(&bricks, &catalogs).await?;
    fs::File::open(to).and_then(|folder| Ok(rustix::fs::syncfs(folder)?)).map_err(unwritable(to))?;
    Ok(salvage.report)
}

impl Salvage<'_> {
    fn open_bricks(&mut self, paths: &[PathBuf], scratch: &Path) -> Outcome<Vec<OfflineBrick>> {
        let mut bricks = Vec::new();
        for (number, path) in paths.iter().enumerate() {
            let (brick, failures) = OfflineBrick::open(path, scratch.join(format!("brick{number}")))?;
            failures.into_iter().for_each(|cause| self.report.add(path, Flaw::Unlisted(cause)));
            if brick.label.is_none() {
                self.report.add(path, Flaw::Unlabelled);
            }
            bricks.push(brick);
        }
        Ok(bricks)
    }

    /// The one that has got furthest comes first.
    async fn read_catalogs<'a>(&mut self, paths: &'a [PathBuf], scratch: &Path) -> Vec<(&'a Path, Remains)> {
        let mut catalogs = Vec::new();
        for (number, path) in paths.iter().enumerate() {
            match Remains::read(path, &scratch.join(format!("catalog{number}"))).await {
                Ok(remains) => catalogs.push((path.as_path(), remains)),
                Err(cause) => self.report.add(path, Flaw::CatalogUnused(cause)),
            }
        }
        catalogs.sort_by_key(|(_, remains)| std::cmp::Reverse((era(remains.horizon), remains.position)));
        if let Some((path, _)) = catalogs.first().filter(|(_, remains)| !remains.has_whole_log) {
            self.report.add(path, Flaw::Forgetful);
        }
        catalogs
    }

    async fn volumes(&mut self, bricks: &[OfflineBrick], catalogs: &[(&Path, Remains)]) -> Outcome {
        let mut known = BTreeMap::<VolumeId, (&Path, &Remains, &VolumeState)>::new();
        for (path, remains) in catalogs {
            for (id, state) in &remains.site.volumes {
                known.entry(*id).or_insert((*path, remains, state.as_ref()));
            }
        }
        let only = self.request.only.as_ref();
        for &(path, remains, state) in known.values() {
            let mut pieces = Pieces::of(bricks, Some(state.volume.host.unwrap_or(state.volume.id)));
            if pieces.bricks.is_empty() && only.is_none() {
                self.report.add(&self.folder_for(&state.volume.name, state.volume.id, ""), Flaw::Skipped);
            } else if !pieces.bricks.is_empty() && only.is_none_or(|only| only.volume == state.volume.name) {
                if state.volume.encryption.is_some() {
                    match self.request.keys.unwrap(&state.volume.name, &state.volume.wrappings()).await {
                        Ok(key) => pieces.key = Some(key),
                        Err(cause) => {
                            self.report
                                .add(&self.folder_for(&state.volume.name, state.volume.id, ""), Flaw::Locked(cause));
                            continue;
                        }
                    }
                }
                let mut walk = Walk::new(pieces, remains, state, only)?;
                let folder = self.folder_for(&state.volume.name, state.volume.id, &walk.suffix());
                let (catalog, last_change) = (Some(path.to_owned()), remains.last_change);
                self.report.volumes.push(Salvaged { folder: folder.clone(), catalog, last_change });
                walk.run(self, &folder).await?;
            }
        }
        if let Some(only) = only {
            let is_found = !self.report.volumes.is_empty() || self.report.has_locked();
            return if is_found { Ok(()) } else { Err(SalvageError::NoVolume { name: only.volume.clone() }) };
        }
        let labels = bricks.iter().filter_map(|brick| brick.label.as_ref());
        let mut unknown: BTreeMap<_, _> = labels.map(|label| (Some(label.volume), &label.volume_name[..])).collect();
        unknown.retain(|id, _| id.is_some_and(|id| !known.contains_key(&id)));
        if unknown.is_empty() && self.report.volumes.is_empty() && !self.report.has_locked() {
            unknown.insert(None, "unknown");
        }
        for (id, name) in unknown {
            let folder = self.folder_for(name, id.unwrap_or_default(), nameless::SUFFIX);
            self.report.volumes.push(Salvaged { folder: folder.clone(), catalog: None, last_change: None });
            self.all_nameless(&Pieces::of(bricks, id), &folder).await?;
        }
        Ok(())
    }

    /// The id stands in for a name that another site's volume has taken, or that no volume can have. Such a name could
    /// lead out of the output, or be that of something else in it.
    fn folder_for(&self, name: &str, id: VolumeId, suffix: &str) -> PathBuf {
        let folder = self.request.to.join(format!("{name}{suffix}"));
        let is_free = is_name(name, "-_") && !self.report.volumes.iter().any(|taken| taken.folder == folder);
        if is_free { folder } else { self.request.to.join(format!("{id}{suffix}")) }
    }
}
