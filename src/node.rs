//! `node init` and `node run`.

pub mod folder;
mod init;
mod schedules;
mod server;

use anyhow::{Context, Result};

use self::folder::NodeFolder;
use crate::cli::NodeCommand;

pub async fn run(command: NodeCommand) -> Result<String> {
    match command {
        NodeCommand::Init { folder, address, link, join } => {
            init::init(&NodeFolder::new(&folder)?, address, link, join).await.context("node init: failed")
        }
        NodeCommand::Run { folder } => {
            server::serve(&NodeFolder::new(&folder)?).await.map(|()| String::new()).context("node run: failed")
        }
    }
}
