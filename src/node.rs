//! `node init` and `node run`.

pub mod folder;
mod init;
mod keys;
pub mod rescue;
mod schedules;
mod server;
mod trust;
pub mod watching;

use anyhow::{Context, Result};

use self::folder::NodeFolder;
use crate::cli::{Globals, NodeCommand};

pub async fn run(globals: &Globals, command: NodeCommand) -> Result<String> {
    match command {
        NodeCommand::Init { folder, address, link, join } => {
            init::init(&NodeFolder::new(&folder)?, address, link, join).await.context("node init: failed")
        }
        NodeCommand::Rescue(arguments) => rescue::run(globals, arguments).await.context("node rescue: failed"),
        NodeCommand::Run { folder, watching } => server::serve(&NodeFolder::new(&folder)?, watching, globals.keys())
            .await
            .map(|()| String::new())
            .context("node run: failed"),
    }
}
