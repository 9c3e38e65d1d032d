//! `node rescue`: says what a rescue would cost, and asks before it is done.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use shardvol_node::NodeFolder;
use shardvol_node::rescue::{Plan, Rescue};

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
    let rescue = Rescue::begin(folder.clone())?;
    if rescue.lacks_only_last_step() {
        ensure!(!dry_run, "a rescue was interrupted at its last step; run it again without --dry-run");
        return Ok(format!("node rescue: success: it was done already.\n{}", rescue.take_last_step()?));
    }
    let plan = rescue.plan().await?;
    if dry_run {
        return Ok(describe(&plan));
    }
    if !force {
        plan.check_is_first()?;
    }
    eprintln!("{}", describe(&plan));
    globals.confirm("This cannot be undone.")?;
    let lines = plan.carry_out().await?;
    Ok(format!(
        "node rescue: success: start it with `shardvol node run {}`.\n{}\n\
         Other nodes need a token from `shardvol peer token`, and clients one from `shardvol access token`.",
        folder.path().display(),
        lines.join("\n")
    ))
}

fn describe(plan: &Plan) -> String {
    let (term, index) = plan.position();
    let time = plan.last_change().map(|time| format!(", of {}", output::local_time(time))).unwrap_or_default();
    let end = format!(
        "This node's catalog ends at term {term}, entry {index}{time}. What the site did after that will be undone."
    );
    [&[end], &plan.costs[..], &plan.rivals[..]].concat().join("\n")
}
