//! Restarts a site that has lost most of its voters for good.
//!
//! The old catalog is moved away first and the new one takes its place last. So the node never runs with a part of the
//! rescue done, and a rescue that was interrupted is run again.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use futures::future;
use rustix::process::geteuid;
use shardvol_brick::{Brick, rescue};
use shardvol_catalog::rescue::{Remains, successor};
use shardvol_config::{InFolder, files};
use shardvol_format::catalog::{self, CatalogError, Identify, Node};
use shardvol_format::stored::files::SiteFile;
use shardvol_format::{Authority, Credentials, Network, NodeId, Role, RpcError, Timestamp};
use shardvol_net::{Dialer, Issuing};
use shardvol_task::Jobs;

use crate::{NodeFolder, keys};

/// A stopped node's folder, which nothing else can use meanwhile.
pub struct Rescue {
    folder: NodeFolder,
    id: NodeId,
    /// It gets the former credentials, and then the former catalog.
    old: PathBuf,
    /// Whether a rescue that was interrupted has moved the catalog there.
    has_moved: bool,
    _lock: File,
}

impl Rescue {
    pub fn begin(folder: NodeFolder) -> Result<Self> {
        let id = folder.load()?.id;
        ensure!(
            folder.path().metadata()?.uid() == geteuid().as_raw(),
            "run it as the owner of {}, so that the node can read what it writes",
            folder.path().display()
        );
        let _lock = folder.lock().context("stop the node first")?;
        let old = folder.path().join("rescuing");
        let has_moved = old.join("catalog").exists();
        Ok(Self { folder, id, old, has_moved, _lock })
    }

    /// Whether a rescue was interrupted with the new catalog in place. Only [`Self::take_last_step`] is left then.
    pub fn lacks_only_last_step(&self) -> bool {
        self.has_moved && self.folder.catalog().exists()
    }

    /// Returns what the operator should be told.
    pub fn take_last_step(&self) -> Result<String> {
        self.keep_old_catalog(rescue::floor(0, Timestamp::now()))
    }

    /// Reads the catalog, and looks for other nodes. It changes nothing that lasts.
    pub async fn plan(&self) -> Result<Plan<'_>> {
        let Self { folder, id, old, has_moved, .. } = self;
        let catalog = if *has_moved { old.join("catalog") } else { folder.catalog() };
        let scratch = Scratch::new(folder)?;
        let former = Credentials::load(if *has_moved { old } else { folder.path() })?;
        let remains =
            Remains::read(&catalog, &scratch.0).await.context("its catalog is unusable, so rescue another node")?;
        if let Some(damage) = &remains.damage {
            bail!(
                "its catalog is damaged ({damage}), and its snapshot and log cannot mend it. Rescue another node, or get \
                 the files out with `shardvol salvage`, which names those that the damage concerns"
            );
        }
        let node =
            remains.site.nodes.get(id).cloned().context("this node has never joined the site; rescue another")?;
        let costs = costs(&remains, &node).await?;
        let mut rivals = look_for_others(&remains, &node, &former).await?;
        rivals.extend(successor(&catalog).map(|address| format!("The site has been rescued already, at {address}.")));
        Ok(Plan { costs, rivals, rescue: self, node, former, remains, _scratch: scratch })
    }

    fn keep_old_catalog(&self, floor: u64) -> Result<String> {
        let kept = self.folder.path().join(rescue::kept_name(floor));
        rename(&self.old, &kept).map(|()| format!("The catalog as it was is kept in {}", kept.display()))
    }
}

/// A rescue that is possible, and that the operator has yet to agree to.
pub struct Plan<'a> {
    /// What will be lost or shut out, as lines for the operator.
    pub costs: Vec<String>,
    /// The signs that the site has been rescued at another node, in the same form.
    pub rivals: Vec<String>,
    rescue: &'a Rescue,
    node: Node,
    former: Credentials,
    remains: Remains,
    /// The remains are read from it, so it goes after them.
    _scratch: Scratch,
}

impl Plan<'_> {
    /// The term and the index of the catalog's last entry.
    pub fn position(&self) -> (u64, u64) {
        self.remains.position
    }

    pub fn last_change(&self) -> Option<Timestamp> {
        self.remains.last_change
    }

    /// Fails if a rescue here might be the second.
    pub fn check_is_first(&self) -> Result<()> {
        if let Some(rival) = self.rivals.last() {
            bail!("{rival} A second rescue would make two sites; add --force only if that one is gone for good");
        }
        Ok(())
    }

    /// It cannot be undone. Returns what the operator should be told.
    pub async fn carry_out(self) -> Result<Vec<String>> {
        let Self { rescue, node, former, remains, .. } = self;
        let Rescue { folder, old, has_moved, .. } = rescue;
        if !has_moved {
            fs::create_dir_all(old).and_then(|()| files::sync_parent(old))?;
            former.save(old)?;
            rename(&folder.catalog(), &old.join("catalog"))?;
        }
        let (floor, mut lines) = raise_bricks(&remains, &node).await?;
        renew_authority(folder, &node)?;
        remains.rescue(node, floor, &former, &old.join("catalog"), &folder.catalog()).await?;
        lines.push(rescue.keep_old_catalog(floor)?);
        Ok(lines)
    }
}

/// A folder on the node's disk that goes when the command ends, or when it is next run.
struct Scratch(PathBuf);

impl Scratch {
    fn new(folder: &NodeFolder) -> Result<Self> {
        let path = folder.path().join("rescue.tmp");
        let _may_not_exist = fs::remove_dir_all(&path);
        fs::create_dir(&path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self(path))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _as_far_as_possible = fs::remove_dir_all(&self.0);
    }
}

fn rename(from: &Path, to: &Path) -> Result<()> {
    let renamed = fs::rename(from, to).and_then(|()| [to, from].into_iter().try_for_each(files::sync_parent));
    renamed.with_context(|| format!("cannot move {} to {}", from.display(), to.display()))
}

async fn costs(remains: &Remains, node: &Node) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    if !remains.has_whole_log {
        lines.push("Its log is damaged or gone, so it has forgotten some of what it knew.".to_owned());
    }
    let others = remains.site.nodes.values().filter(|other| other.id != node.id);
    lines.extend(others.map(|other| format!("The node {} will be shut out, and can only join anew.", other.address)));
    for state in remains.site.volumes.values() {
        let volume = &state.volume;
        let own = volume.bricks.iter().filter(|brick| brick.node == node.address).count();
        lines.push(format!("Volume {} has {own} of its {} bricks on this node.", volume.name, volume.bricks.len()));
        for path in remains.being_written(volume.id).await? {
            let path = String::from_utf8_lossy(&path);
            lines.push(format!("  /{path} was being written, and waits until its other bricks are back or replaced."));
        }
        for session in state.sessions.values() {
            lines.push(format!("  Its session with {} will end. That site may have newer data.", session.peer.named));
        }
    }
    lines.push("All clients and tokens will be shut out.".to_owned());
    Ok(lines)
}

/// Fails if another node of the site runs. It names those addresses at which a stranger answers.
async fn look_for_others(remains: &Remains, node: &Node, credentials: &Credentials) -> Result<Vec<String>> {
    let dialer = Dialer::new(Network::Site, credentials)?;
    let ask = async |other: &Node| match dialer.call(&other.address, &Identify {}).await {
        Ok(_) => bail!(
            "the node at {} runs. A site needs no rescue while most of its voters can be started; otherwise stop all \
             nodes first",
            other.address
        ),
        Err(CatalogError::Rpc(RpcError::Untrusted { address, .. })) => {
            Ok(Some(format!("A node of another site runs at {address}. If it is this one rescued, join it instead.")))
        }
        Err(_) => Ok(None),
    };
    let others = remains.site.nodes.values().filter(|other| other.id != node.id);
    Ok(future::try_join_all(others.map(ask)).await?.into_iter().flatten().collect())
}

/// Finds the floor, and brings this node's bricks to it, so that they keep their pieces and their votes. Any other
/// brick keeps its pieces when it is next served, and has no vote on the shards that are open then.
async fn raise_bricks(remains: &Remains, node: &Node) -> Result<(u64, Vec<String>)> {
    let (mut highest, mut own, mut lines) = (remains.horizon.0, Vec::new(), Vec::new());
    for state in remains.site.hosts() {
        for catalog::Brick { id, node: address, path, .. } in state.volume.all_bricks() {
            let known = state.known_stamp(*id);
            highest = highest.max(known);
            if *address != node.address {
                continue;
            }
            let open = async || {
                let brick = Brick::open(*id, path, &Jobs::default()).await?;
                brick.stamp().await.map(|stamp| (brick, stamp))
            };
            match open().await {
                Ok((brick, stamp)) if stamp >= known => {
                    highest = highest.max(stamp);
                    own.push((brick, path, stamp > known + 1));
                }
                Ok(_) => lines.push(format!("{path} is an older copy, and will be checked when the node runs.")),
                Err(error) => lines.push(format!("{path} is offline: {error}")),
            }
        }
    }
    let floor = rescue::floor(highest, Timestamp::now());
    for (brick, path, is_ahead) in own {
        brick.set_stamp(floor).await.with_context(|| format!("cannot keep the pieces of {path}"))?;
        let kept = rescue::kept_in(Path::new(path), floor);
        lines.extend(is_ahead.then(|| format!("{path} was in use after the catalog's last entry.")));
        lines.extend(kept.exists().then(|| format!("Pieces are kept for `salvage --newer` in {}", kept.display())));
    }
    Ok((floor, lines))
}

/// Nothing that knows the old catalog can reach a site that has a new authority.
fn renew_authority(folder: &NodeFolder, node: &Node) -> Result<()> {
    let (authority, client) = (Authority::create()?, folder.client());
    let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(&client);
    made.with_context(|| format!("cannot create {}", client.display()))?;
    authority.issue(Role::Node)?.save(folder.path())?;
    authority.save(folder.path())?;
    keys::issue_admin(&authority, folder)?;
    Ok(SiteFile { nodes: vec![node.address.clone()] }.save(&client)?)
}
