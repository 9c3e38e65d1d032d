//! What ends an import, and what only keeps one entry from being copied.

use std::io;
use std::path::PathBuf;

use shardvol_format::catalog::{CatalogError, FsError};
use shardvol_shard::internal::ClientError;

pub(crate) type Outcome<T = ()> = Result<T, ImportError>;
/// The outcome for one entry.
pub(crate) type Attempt<T = ()> = Result<T, Failure>;

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error(transparent)]
    Volume(#[from] ClientError),
    #[error(transparent)]
    System(#[from] io::Error),
    #[error("cannot read {path}: {cause}")]
    Source { path: PathBuf, cause: io::Error },
    #[error("{path} is a GlusterFS brick, which has only parts of the files; mount its volume, and import that")]
    Brick { path: PathBuf },
    #[error("{path} has been unmounted or replaced")]
    Replaced { path: PathBuf },
    #[error(
        "the source is not the directory that was imported from that path before; check what is mounted there, or \
         remove {journal} to begin anew"
    )]
    OtherSource { journal: PathBuf },
    #[error("cannot keep the journal {path}: {cause}; --state names another folder")]
    Journal { path: PathBuf, cause: io::Error },
    #[error("the journal {path} has format {found}, and this release reads format {}", crate::journal::FORMAT)]
    Format { path: PathBuf, found: u32 },
    #[error("the folder for journals, {path}, lies inside the source; name another with --state")]
    JournalInside { path: PathBuf },
    #[error("the same import is running already")]
    Running,
    #[error("interrupted; run the same command to go on")]
    Stopped,
    #[error("the source changed during the last scan; stop all that writes to it, and import once more")]
    StillChanging,
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("it cannot be read: {0}")]
    Unreadable(io::Error),
    #[error("the volume refuses it: {0}")]
    Refused(FsError),
    #[error("it changed while it was copied")]
    Changing,
    #[error("the volume has something of that name that this import did not put there; --overwrite replaces it")]
    Foreign,
    #[error("its copy has been changed in the volume since; --overwrite replaces it")]
    Edited,
    #[error("the volume has a directory of that name, with entries that may not be removed; move it away")]
    InTheWay,
    #[error("a file system was mounted there; mount it again, or go on with --overwrite")]
    Unmounted,
    #[error("it is a mount of the copy itself")]
    IsCopy,
}

pub(crate) enum Failure {
    Entry(Problem),
    Fatal(ImportError),
}

pub(crate) fn is_gone(error: &ClientError) -> bool {
    *error == FsError::NotFound.into()
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Entry(problem)
    }
}

impl From<ImportError> for Failure {
    fn from(error: ImportError) -> Self {
        Self::Fatal(error)
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::Catalog(CatalogError::Fs(cause)) if cause != FsError::ReadOnly => {
                Problem::Refused(cause).into()
            }
            error => Self::Fatal(error.into()),
        }
    }
}

/// Of the source.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{NotADirectory, NotFound, UnexpectedEof};
        let has_changed = matches!(error.kind(), NotFound | NotADirectory | UnexpectedEof);
        Self::Entry(if has_changed { Problem::Changing } else { Problem::Unreadable(error) })
    }
}
