//! One of the demo's sites: its nodes, and one volume with a brick on each.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use shardvol_format::catalog::Node;
use shardvol_node::NodeFolder;

use super::children::{Children, shardvol};
use super::ports::Ports;

pub struct Site {
    /// Also the volume's name.
    pub name: &'static str,
    pub mount_point: PathBuf,
    pub folders: Vec<NodeFolder>,
    /// Known once it has started.
    pub nodes: Vec<Node>,
}

impl Site {
    /// Without a `size`, it has the nodes that it had before, or one.
    pub fn new(dir: &Path, name: &'static str, size: Option<usize>) -> Result<Self> {
        let folder = |number: usize| dir.join("nodes").join(format!("{name}-{number}"));
        let before = (1..).take_while(|number| folder(*number).exists()).count();
        let (size, has_volume) = (size.unwrap_or(before.max(1)), folder(1).join("bricks").exists());
        ensure!(
            size == before || (size > before && !has_volume),
            "the {name} in {} has {before} nodes, not {size}",
            dir.display()
        );
        let folders = (1..=size).map(|number| NodeFolder::new(&folder(number))).collect::<Result<_>>()?;
        Ok(Self { name, mount_point: dir.join(name), folders, nodes: Vec::new() })
    }

    pub fn config(&self) -> PathBuf {
        self.folders[0].client()
    }

    /// Runs a command at this site, and returns what it prints.
    pub async fn run(&self, words: &[&str]) -> Result<String> {
        let output = shardvol()?.args(words).env("SHARDVOL_CONFIG", self.config()).kill_on_drop(true).output().await?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }

    pub async fn start(&mut self, children: &mut Children, ports: &mut Ports) -> Result<()> {
        for (at, folder) in self.folders.iter().enumerate() {
            if folder.settings().exists() {
                let node = folder.load()?;
                ensure!(
                    ports.claim(&node.address) && ports.claim(&node.link),
                    "another demo has the port of {}",
                    node.address
                );
            } else {
                self.init(folder, at > 0, ports).await?;
            }
            children.run_node(folder).await?;
            self.nodes.push(folder.load()?);
        }
        if !self.run(&["volume", "list"]).await?.lines().any(|name| name == self.name) {
            let (replica, mut bricks) = (self.nodes.len().to_string(), Vec::new());
            for (node, folder) in self.nodes.iter().zip(&self.folders) {
                self.run(&["peer", "probe", &node.address]).await?;
                bricks.push(format!("{}:{}/bricks/{}", node.address, folder.path().display(), self.name));
            }
            let words = ["volume", "create", self.name, "replica", &replica]
                .into_iter()
                .chain(bricks.iter().map(String::as_str));
            self.run(&words.collect::<Vec<_>>()).await?;
            // So that the one who runs the demo may write to it.
            let (uid, gid) =
                (rustix::process::geteuid().as_raw().to_string(), rustix::process::getegid().as_raw().to_string());
            if !rustix::process::geteuid().is_root() {
                self.run(&["volume", "set", self.name, "storage.owner-uid", &uid, "storage.owner-gid", &gid]).await?;
            }
        }
        self.run(&["volume", "start", self.name, "force"]).await.map(drop)
    }

    async fn init(&self, folder: &NodeFolder, joins: bool, ports: &mut Ports) -> Result<()> {
        let (path, address, link) = (folder.path().to_string_lossy(), ports.free_address()?, ports.free_address()?);
        let token = if joins { Some(self.run(&["peer", "token"]).await?) } else { None };
        let mut words = vec!["node", "init", &path, "--address", &address, "--link", &link];
        words.extend(token.iter().flat_map(|token| ["--join", token]));
        self.run(&words).await.map(drop)
    }

    pub async fn mount(&self, children: &mut Children) -> Result<()> {
        children.mount(&self.config(), self.name, &self.mount_point).await
    }
}
