//! Copies a local tree into a volume, and follows its changes.
//!
//! Each *pass* compares the two trees, so one that was interrupted is just run again. A journal says which inodes of
//! the volume are copies, and how each was left. Anything else in the volume is not the import's to change.

mod copy;
mod data;
mod error;
mod journal;
mod pass;
mod removal;
mod source;
mod watch;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use shardvol_format::catalog::{FsError, Inode, Kind, NewInode, Place};
use shardvol_format::{Gfid, encode};
use shardvol_shard::internal::{Client, ClientError};
use shardvol_task::blocking;

use self::error::Outcome;
pub use self::error::{ImportError, Problem};
use self::journal::{Journal, Record};
use self::pass::Scope;
use self::source::Tree;

pub struct Settings {
    pub source: PathBuf,
    /// A directory of the volume. It is made if need be.
    pub target: PathBuf,
    /// The local folder for journals.
    pub state: PathBuf,
    /// Remove the copies of what has gone from the source.
    pub delete: bool,
    /// Replace what others have made or changed under a name that the source has.
    pub overwrite: bool,
    /// Compare each file's contents, whatever its size and times say.
    pub verify: bool,
}

/// How far an import has got. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// The entries that the last pass has found, and those that it could not copy.
    pub entries: u64,
    pub problems: u64,
    /// The size of the files that it has found to need a look, and how much of that it has been through.
    pub size: u64,
    pub done: u64,
    /// The copies that it has left although the source no longer has them.
    pub kept: u64,
    /// These are of all passes.
    pub changed: u64,
    pub removed: u64,
    pub read: u64,
    pub written: u64,
}

pub enum Notice<'a> {
    /// An entry is not copied, or not in full. Its path is relative to the source.
    Problem(&'a Path, &'a Problem),
    /// A volume cannot keep xattrs of this name. It is said once.
    XattrLeftOut(&'a [u8]),
    /// The source is a GlusterFS mount that hides ACLs.
    AclsHidden,
    /// Some changes will be found only by a scan.
    Unwatched(&'a notify::Error),
    /// The first pass is done.
    Watching,
    Overflowed,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Copying,
    CuttingOver,
    Stopping,
}

pub struct Import {
    client: Client,
    settings: Settings,
    tree: Arc<Tree>,
    target: Gfid,
    journal: Journal,
    tally: Cell<Tally>,
    passes: Cell<u64>,
    phase: tokio::sync::watch::Sender<Phase>,
    left_out: RefCell<BTreeSet<Vec<u8>>>,
    tell: Box<dyn Fn(Notice)>,
}

/// The directory at `path`, which is made if it does not exist.
async fn make_directory(client: &Client, path: &Path) -> Result<Gfid, ClientError> {
    let mut parent = Gfid::ROOT;
    for component in path.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir)) {
        let at = Place { parent, name: component.as_os_str().as_bytes().to_vec() };
        parent = match client.lookup(at.clone()).await {
            Ok((gfid, Inode { kind: Kind::Directory, .. })) => gfid,
            Ok(_) => return Err(FsError::NotDirectory.into()),
            Err(error) if error::is_gone(&error) => client.create(at, NewInode::new(Kind::Directory, 0o755)).await?.0,
            Err(error) => return Err(error),
        };
    }
    Ok(parent)
}

impl Import {
    /// Takes up the journal of this source and target, or begins one.
    pub async fn open(client: Client, settings: Settings, tell: impl Fn(Notice) + 'static) -> Outcome<Self> {
        let source = settings.source.clone();
        let tree = Arc::new(blocking(move || Tree::open(&source)).await?);
        if client.is_read_only().await? {
            return Err(ClientError::from(FsError::ReadOnly).into());
        }
        let folder = journal::make_folder(&settings.state, &tree.root)?;
        let target = make_directory(&client, &settings.target).await?;
        let (volume, source) = (client.volume(), tree.root.as_os_str().as_bytes());
        let key = blake3::hash(&encode(&(volume.id, target, source))).to_hex();
        let journal = Journal::open(folder.join(format!("{}-{}", volume.name, &key[..16])), &tree.origin)?;
        if journal.get(target).is_none() {
            let is_empty = client.list(target, Vec::new()).await?.is_empty();
            journal.put(target, if is_empty { Record::default() } else { Record::foreign() })?;
        }
        if tree.hides_acls {
            tell(Notice::AclsHidden);
        }
        let (phase, (tally, passes, left_out)) = (tokio::sync::watch::Sender::new(Phase::Copying), Default::default());
        Ok(Self { client, settings, tree, target, journal, tally, passes, phase, left_out, tell: Box::new(tell) })
    }

    /// Makes one pass. The copy is whole if the tally then has no problems.
    pub async fn run(&self) -> Outcome {
        self.pass(&Scope { is_last: true, ..Scope::whole() }).await
    }

    pub fn tally(&self) -> Tally {
        self.tally.get()
    }

    /// Has `follow` make its last pass.
    pub fn cut_over(&self) {
        self.phase.send_modify(|phase| *phase = Phase::CuttingOver.max(*phase));
    }

    /// Has `run` or `follow` record how far each file has got, and fail.
    pub fn stop(&self) {
        self.phase.send_replace(Phase::Stopping);
    }

    fn is_stopping(&self) -> bool {
        *self.phase.borrow() == Phase::Stopping
    }

    fn count(&self, change: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.get();
        change(&mut tally);
        self.tally.set(tally);
    }
}
