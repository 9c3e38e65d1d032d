//! `node rescue`: restarts a site that has lost most of its voters for good.
//!
//! The old catalog is moved away first and the new one takes its place last. So the node never runs with a part of the
//! rescue done, and a rescue that was interrupted is run again.

use std::fs;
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
use shardvol_format::{Authority, Credentials, Network, Role, RpcError, Timestamp};
use shardvol_net::{Dialer, Issuing};

use super::folder::NodeFolder;
use crate::cli::Globals;
use crate::output;

/// Restart a site from one stopped node, when most of its nodes are gone for good
#[derive(clap::Args)]
#[command(after_help = "Example:\n  shardvol node rescue /var/lib/shardvol --dry-run")]
pub struct Arguments {
    /// The folder of the surviving node whose catalog has got furthest
    folder: PathBuf,
    /// Only say how far its catalog has got, and what a rescue would do
    #[arg(long)]
    dry_run: bool,
    /// Go on although the site seems to have been rescued at another node
    #[arg(long)]
    force: bool,
}

pub async fn run(globals: &Globals, Arguments { folder, dry_run, force }: Arguments) -> Result<String> {
    let folder = NodeFolder::new(&folder)?;
    let id = folder.load()?.id;
    ensure!(
        folder.path().metadata()?.uid() == geteuid().as_raw(),
        "run it as the owner of {}, so that the node can read what it writes",
        folder.path().display()
    );
    let _lock = folder.lock().context("stop the node first")?;
    // It has the former credentials, and then the former catalog.
    let old = folder.path().join("rescuing");
    let has_moved = old.join("catalog").exists();
    if has_moved && folder.catalog().exists() {
        ensure!(!dry_run, "a rescue was interrupted at its last step; run it again without --dry-run");
        let kept = finish(&folder, &old, rescue::floor(0, Timestamp::now()))?;
        return Ok(format!("node rescue: success: it was done already.\n{kept}"));
    }
    let (catalog, scratch) = (if has_moved { old.join("catalog") } else { folder.catalog() }, Scratch::new(&folder)?);
    let former = Credentials::load(if has_moved { &old } else { folder.path() })?;
    let remains =
        Remains::read(&catalog, &scratch.0).await.context("its catalog is unusable, so rescue another node")?;
    if let Some(damage) = &remains.damage {
        bail!(
            "its catalog is damaged ({damage}), and its snapshot and log cannot mend it. Rescue another node, or get \
             the files out with `shardvol salvage`, which names those that the damage concerns"
        );
    }
    let node = remains.site.nodes.get(&id).cloned().context("this node has never joined the site; rescue another")?;
    let mut outlook = outlook(&remains, &node).await?;
    let mut rivals = look_for_others(&remains, &node, &former).await?;
    rivals.extend(successor(&catalog).map(|address| format!("The site has been rescued already, at {address}.")));
    if let Some(rival) = rivals.last().filter(|_| !force && !dry_run) {
        bail!("{rival} A second rescue would make two sites; add --force only if that one is gone for good");
    }
    outlook.extend(rivals);
    if dry_run {
        return Ok(outlook.join("\n"));
    }
    eprintln!("{}", outlook.join("\n"));
    globals.confirm("This cannot be undone.")?;

    if !has_moved {
        fs::create_dir_all(&old).and_then(|()| files::sync_parent(&old))?;
        former.save(&old)?;
        rename(&catalog, &old.join("catalog"))?;
    }
    let (floor, mut lines) = raise_bricks(&remains, &node).await?;
    renew_authority(&folder, &node)?;
    remains.rescue(node, floor, &former, &old.join("catalog"), &folder.catalog()).await?;
    lines.push(finish(&folder, &old, floor)?);
    Ok(format!(
        "node rescue: success: start it with `shardvol node run {}`.\n{}\n\
         Other nodes need a token from `shardvol peer token`, and clients one from `shardvol access token`.",
        folder.path().display(),
        lines.join("\n")
    ))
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

/// What the catalog knows, and what a rescue would cost.
async fn outlook(remains: &Remains, node: &Node) -> Result<Vec<String>> {
    let (term, index) = remains.position;
    let time = remains.last_change.map(|time| format!(", of {}", output::local_time(time))).unwrap_or_default();
    let mut lines = vec![format!(
        "This node's catalog ends at term {term}, entry {index}{time}. What the site did after that will be undone."
    )];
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
                let brick = Brick::open(*id, path).await?;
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
    super::trust::issue_admin(&authority, folder)?;
    Ok(SiteFile { nodes: vec![node.address.clone()] }.save(&client)?)
}

fn finish(folder: &NodeFolder, old: &Path, floor: u64) -> Result<String> {
    let kept = folder.path().join(rescue::kept_name(floor));
    rename(old, &kept).map(|()| format!("The catalog as it was is kept in {}", kept.display()))
}
