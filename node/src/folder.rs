//! A node's folder: its settings, credentials, catalog and process id.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::process::Pid;
use shardvol_config::{read_toml, write_toml};
use shardvol_format::catalog::Node;
use shardvol_format::stored::files::NodeFile;

#[derive(Clone)]
pub struct NodeFolder(PathBuf);

impl NodeFolder {
    pub fn new(path: &Path) -> Result<Self> {
        Ok(Self(std::path::absolute(path)?))
    }

    /// The node whose own client folder this is.
    pub fn node_of(config: &Path) -> Option<Node> {
        let config = config.canonicalize().ok()?;
        Some(Self(config.parent()?.to_owned())).filter(|folder| folder.client() == config)?.load().ok()
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The config folder for this site's clients.
    pub fn client(&self) -> PathBuf {
        self.0.join("client")
    }

    pub fn catalog(&self) -> PathBuf {
        self.0.join("catalog")
    }

    /// The programs that snapshot schedules may run.
    pub fn hooks(&self) -> PathBuf {
        self.0.join("hooks")
    }

    pub fn settings(&self) -> PathBuf {
        self.0.join("node.toml")
    }

    pub fn load(&self) -> Result<Node> {
        let path = self.settings();
        if !path.try_exists().with_context(|| format!("cannot read {}", path.display()))? {
            bail!("{0} is not a node's folder; make one with `shardvol node init {0}`", self.0.display());
        }
        let NodeFile { id, address, link } = read_toml(&path)?;
        Ok(Node { id, address, link })
    }

    pub fn save(&self, Node { id, address, link }: Node) -> Result<()> {
        Ok(write_toml(&self.settings(), &NodeFile { id, address, link })?)
    }

    /// Claims the folder for this process, for as long as the returned file is open.
    pub fn lock(&self) -> Result<File> {
        let path = self.0.join("pid");
        let opened = File::options().write(true).create(true).truncate(false).open(&path);
        let mut file = opened.with_context(|| format!("cannot write {}", path.display()))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("the node runs already, as process {}", fs::read_to_string(path)?.trim())
            }
            outcome => outcome?,
        }
        file.set_len(0)?;
        file.write_all(format!("{}\n", std::process::id()).as_bytes())?;
        Ok(file)
    }

    /// The process that holds the folder now. A `pid` file by itself may be a dead one's.
    pub fn running(&self) -> Option<Pid> {
        let path = self.0.join("pid");
        matches!(File::open(&path).ok()?.try_lock_shared(), Err(TryLockError::WouldBlock)).then_some(())?;
        Pid::from_raw(fs::read_to_string(path).ok()?.trim().parse().ok()?)
    }
}
