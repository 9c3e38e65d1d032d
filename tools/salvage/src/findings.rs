//! What a salvage has got, and what it has not.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use shardvol_format::Timestamp;
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::CatalogError;

#[derive(Default)]
pub struct Report {
    pub volumes: Vec<Salvaged>,
    /// The regular files, and their data without the holes.
    pub files: u64,
    pub bytes: u64,
    pub findings: Vec<Finding>,
}

/// One volume's folder in the output.
pub struct Salvaged {
    pub folder: PathBuf,
    /// The catalog that gave the names, and the time of its last entry.
    pub catalog: Option<PathBuf>,
    pub last_change: Option<Timestamp>,
}

pub struct Finding {
    pub path: PathBuf,
    /// The part of the file that it is about, if that is not all of it.
    pub bytes: Option<Range<u64>>,
    pub flaw: Flaw,
}

#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("missing: no brick that was given has this data; it reads as zeros")]
    Missing,
    #[error("missing: {0}; it reads as zeros")]
    Unreadable(BrickError),
    #[error("damaged: it fails its checksum, or does not decrypt, on every brick that was given; it reads as zeros")]
    Damaged,
    #[error("older: the bricks that were given have only an earlier state of it")]
    Older,
    #[error("newer: it is as it was after the catalog's end, and may not fit the rest")]
    Newer,
    #[error("behind: the bricks have changes from after the catalog's end; give another node's folder, or --newer")]
    Behind,
    #[error("unsure: it was being written, and a brick that was not given may have more of what was synced")]
    Unsure,
    #[error("open: it was being written, and has all that was synced, as after a power cut")]
    Open,
    #[error("nameless: no catalog gives these files' names; each may end early, or have been removed or damaged")]
    Nameless,
    #[error("guessed: their shards are taken to be {0} bytes each; if not, give --shard-size")]
    Guessed(u64),
    #[error("misnamed: the catalog calls it \"{}\", which is no file name", .0.escape_ascii())]
    Misnamed(Vec<u8>),
    #[error("undescribed: {0}")]
    Undescribed(CatalogError),
    #[error("unmade: {0}")]
    Unmade(io::Error),
    #[error("attributes: {what} cannot be set: {cause}")]
    Attribute { what: String, cause: io::Error },
    #[error("unused: {0}")]
    CatalogUnused(CatalogError),
    #[error("forgetful: the catalog's log is damaged or gone, so it may lack the last changes")]
    Forgetful,
    #[error("locked: {0}")]
    Locked(shardvol_format::sent::keys::KeyError),
    #[error("skipped: no brick of this volume was given")]
    Skipped,
    #[error("unlisted: some of the brick's pieces cannot be listed: {0}")]
    Unlisted(io::Error),
    #[error("unlabelled: the brick is taken to be of this site; leave it out if it is of another")]
    Unlabelled,
}

impl Flaw {
    /// Whether the files are worse for it than they would be at a site that had been started again.
    pub fn is_loss(&self) -> bool {
        !matches!(self, Self::Open | Self::CatalogUnused(_) | Self::Unlabelled)
    }
}

impl Report {
    pub(crate) fn has_locked(&self) -> bool {
        self.findings.iter().any(|finding| matches!(finding.flaw, Flaw::Locked(_)))
    }

    pub(crate) fn add(&mut self, path: &Path, flaw: Flaw) {
        self.findings.push(Finding { path: path.to_owned(), bytes: None, flaw });
    }

    /// Neighbouring ranges with one kind of flaw become one.
    pub(crate) fn add_range(&mut self, path: &Path, range: Range<u64>, flaw: Flaw) {
        if let Some(Finding { path: last, bytes: Some(bytes), flaw: same }) = self.findings.last_mut()
            && (&**last, bytes.end, std::mem::discriminant(same)) == (path, range.start, std::mem::discriminant(&flaw))
        {
            bytes.end = range.end;
        } else if !range.is_empty() {
            self.findings.push(Finding { path: path.to_owned(), bytes: Some(range), flaw });
        }
    }
}
