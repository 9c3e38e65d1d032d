//! `node init`, `node run` and `node rescue`. What they do is in `shardvol-node`.

mod init;
pub mod rescue;
pub mod watching;

use anyhow::{Context, Result};
use shardvol_crypt::Keyring;
use shardvol_node::{NodeFolder, Server};

use self::watching::Watching;
use crate::cli::{Globals, NodeCommand};
use crate::process::{self, Interrupts};
use crate::{output, service};

pub async fn run(globals: &Globals, command: NodeCommand) -> Result<String> {
    match command {
        NodeCommand::Init { folder, address, link, join } => {
            init::run(&NodeFolder::new(&folder)?, address, link, join).await.context("node init: failed")
        }
        NodeCommand::Rescue(arguments) => rescue::run(globals, arguments).await.context("node rescue: failed"),
        NodeCommand::Run { folder, watching } => serve(&NodeFolder::new(&folder)?, watching, globals.keys())
            .await
            .map(|()| String::new())
            .context("node run: failed"),
    }
}

async fn serve(folder: &NodeFolder, watching: Watching, keys: Option<Keyring>) -> Result<()> {
    let node = folder.load()?;
    let mut interrupts = Interrupts::catch()?;
    let _lock = folder.lock()?;
    watching.start_logging();
    process::raise_file_limit()?;
    let keys = keys.or_else(|| Keyring::of_variables("SHARDVOL_NODE_KEY")).unwrap_or_default();
    let server = Server::start(folder.clone(), node.clone(), keys, watching.status_page()).await?;
    output::print(&format!("The node listens on {}, and for other sites on {}.", node.address, node.link))?;
    service::announce_ready();
    server.run_until(interrupts.next()).await
}
