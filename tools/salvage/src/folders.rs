//! Finds the bricks and catalogs in the folders that are given.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use shardvol_brick::offline::OfflineBrick;
use shardvol_brick::rescue::is_kept_name;
use shardvol_catalog::rescue::Remains;

use crate::{Outcome, Request, SalvageError, unwritable};

/// Enough for `var/lib/shardvol/catalog` on a disk that is given as a whole.
const DEPTH: usize = 4;

#[derive(Default)]
pub(crate) struct Folders {
    given: Vec<PathBuf>,
    pub bricks: Vec<PathBuf>,
    pub catalogs: Vec<PathBuf>,
}

impl Folders {
    pub fn find(request: &Request) -> Outcome<Self> {
        let mut folders = Self::default();
        for given in &request.folders {
            let path = given.canonicalize().and_then(|path| fs::read_dir(&path).map(|_| path));
            let path = path.map_err(|cause| SalvageError::Read { path: given.clone(), cause })?;
            if !folders.search(&path, DEPTH) {
                return Err(SalvageError::Nothing { path });
            }
            folders.given.push(path);
        }
        if folders.bricks.is_empty() {
            return Err(SalvageError::NoBrick);
        }
        if folders.catalogs.is_empty() {
            let nodes = folders.bricks.iter().flat_map(|brick| brick.ancestors()).chain(request.usual_node.as_deref());
            let catalogs = nodes.filter_map(|node| node.join("catalog").canonicalize().ok());
            folders.catalogs = catalogs.filter(|catalog| Remains::lie_in(catalog)).collect();
        }
        for paths in [&mut folders.bricks, &mut folders.catalogs] {
            paths.sort();
            paths.dedup();
        }
        let runs = |node: &&Path| {
            File::open(node.join("pid")).is_ok_and(|pid| matches!(pid.try_lock_shared(), Err(TryLockError::WouldBlock)))
        };
        if let Some(node) = folders.nodes().find(runs) {
            return Err(SalvageError::Running { path: node.to_owned() });
        }
        Ok(folders)
    }

    /// Says whether it has found any. What a rescue has kept counts only where it is named.
    fn search(&mut self, path: &Path, depth: usize) -> bool {
        if OfflineBrick::lies_in(path) {
            self.bricks.push(path.to_owned());
        } else if Remains::lie_in(path) {
            self.catalogs.push(path.to_owned());
        } else {
            let entries = (depth > 0).then(|| fs::read_dir(path).ok()).flatten().into_iter().flatten().flatten();
            let inner = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            let inner = inner.filter(|entry| !is_kept_name(&entry.file_name()));
            return inner.filter(|entry| self.search(&entry.path(), depth - 1)).count() > 0;
        }
        true
    }

    fn nodes(&self) -> impl Iterator<Item = &Path> {
        self.catalogs.iter().filter_map(|catalog| catalog.parent()).filter(|node| node.join("node.toml").exists())
    }

    /// Checks that to write in `to` changes none of them.
    pub fn check_apart(&self, to: &Path) -> Outcome {
        let path = std::path::absolute(to).map_err(unwritable(to))?;
        let existing = path.ancestors().find_map(|path| path.canonicalize().ok()).unwrap_or_default();
        let mut all = self.given.iter().chain(&self.catalogs).map(PathBuf::as_path).chain(self.nodes());
        match all.find(|folder| existing.starts_with(folder)) {
            Some(folder) => Err(SalvageError::Inside { folder: folder.to_owned(), path }),
            None => Ok(()),
        }
    }
}
