//! What the demo shows when it is given no command.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use rand::RngCore;
use shardvol_node::status_page::default_address;

use super::Demo;
use super::children::own_folder;
use crate::output::print;

const SAMPLE: &str = "shardvol-demo.img";
/// More than one shard of the default size.
const SAMPLE_MIB: usize = 80;

pub async fn show(demo: &Demo, dir: &Path, has_session: bool) -> Result<()> {
    let (primary, secondary) = (&demo.primary, &demo.secondary);
    let nodes = (primary.nodes.len(), secondary.nodes.len());
    print(&format!("A primary of {} nodes and a secondary of {} run in {}.", nodes.0, nodes.1, dir.display()))?;
    if let Some(cause) = &demo.no_fuse {
        print(&format!("FUSE is not available, so the demo uses `put` and `get`.\n  ({cause})"))?;
    }
    let mut data = vec![0; SAMPLE_MIB << 20];
    rand::rng().fill_bytes(&mut data);
    let (scratch, began) = (tempfile::NamedTempFile::new_in(dir)?, Instant::now());
    let scratch_path = &scratch.path().to_string_lossy();
    if demo.no_fuse.is_none() {
        let mut file = tokio::fs::File::create(primary.mount_point.join(SAMPLE)).await?;
        tokio::io::AsyncWriteExt::write_all(&mut file, &data).await?;
        file.sync_all().await?;
    } else {
        tokio::fs::write(scratch.path(), &data).await?;
        primary.run(&["put", scratch_path, &format!("blob:///{}/{SAMPLE}", primary.name)]).await?;
    }
    print(&format!("Wrote {SAMPLE}, {SAMPLE_MIB} MiB, to the primary in {:.1?}.", began.elapsed()))?;

    if has_session {
        let began = Instant::now();
        demo.session(&["wait"]).await?;
        let waited = began.elapsed();
        let copy = if demo.no_fuse.is_none() {
            secondary.mount_point.join(SAMPLE)
        } else {
            secondary.run(&["get", &format!("blob:///{}/{SAMPLE}", secondary.name), scratch_path]).await?;
            scratch.path().to_owned()
        };
        ensure!(tokio::fs::read(copy).await? == data, "the secondary's copy differs");
        print(&format!("The secondary had all of it {waited:.1?} later, and every byte is the same."))?;
    }
    Ok(print(&suggestions(demo, has_session)?)?)
}

fn suggestions(demo: &Demo, has_session: bool) -> Result<String> {
    let mut lines = vec![format!("export PATH='{}':$PATH", own_folder()?.display())];
    let needed = |(name, _): &(&str, String)| !(name.ends_with("_NODES") || *name == "LINK");
    lines.extend(demo.variables().into_iter().filter(needed).map(|(name, value)| format!("export {name}='{value}'")));
    let (write, read) = match demo.no_fuse {
        None => ("cp /etc/passwd $PRIMARY/", "ls -l $SECONDARY"),
        Some(_) => (
            "shardvol put /etc/passwd blob:///primary/",
            "shardvol --config $SECONDARY_CONFIG get blob:///secondary/passwd -",
        ),
    };
    lines.extend(["shardvol status", "shardvol volume info", write].map(str::to_owned));
    if has_session {
        let rest = ["shardvol volume geo-replication $SESSION wait", read, "shardvol volume geo-replication status"];
        lines.extend(rest.map(str::to_owned));
    }
    let (lines, page) = (lines.join("\n    "), default_address(&demo.primary.nodes[0].address));
    Ok(format!(
        "\nTry this in another terminal:\n\n    {lines}\n\nThe status page is at http://{page}/\nPress Ctrl-C to stop."
    ))
}
