//! Appends to a log with lazy writes, while a second client follows it and never disturbs the writer.
//!
//!     cargo build --example log && cargo run -- demo -- target/debug/examples/log primary

use std::env;
use std::error::Error;
use std::time::Duration;

use shardvol_shard::{Durability, Freshness, Volume};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let config = env::var("SHARDVOL_CONFIG").map_err(|_| "set SHARDVOL_CONFIG to a site's client folder")?;
    let name = env::args().nth(1).ok_or("name a volume")?;
    let (writer, follower) = (Volume::connect(&config, &name).await?, Volume::connect(&config, &name).await?);

    // Each record is acknowledged once two bricks hold it, so the volume needs two replicas or more.
    let lazy = Durability { tolerate: 1, lazy: true, ..Durability::default() };
    let log = writer.with_durability(lazy).await?.appender("example.log").await?;
    let mut offset = log.append(b"started\n").await?;
    log.append(b"working\n").await?;
    let end = log.append(b"done\n").await? + 5;
    log.sync().await?;

    // The follower sees them when the writer next reports to the catalog, within about two seconds.
    let file = follower.with_freshness(Freshness::AnyReplica).open_file("example.log").await?;
    while offset < end {
        tokio::time::sleep(Duration::from_millis(200)).await;
        let news = file.read_at(offset, 1 << 20).await?;
        print!("{}", String::from_utf8_lossy(&news));
        offset += news.len() as u64;
    }
    follower.close().await?;
    Ok(writer.close().await?)
}
