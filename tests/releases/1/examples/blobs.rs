//! Stores a blob, takes a snapshot of it, and replaces it, with no mount.
//!
//!     cargo build --example blobs && cargo run -- demo -- target/debug/examples/blobs primary

use std::env;
use std::error::Error;

use shardvol_shard::{Durability, Volume};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let config = env::var("SHARDVOL_CONFIG").map_err(|_| "set SHARDVOL_CONFIG to a site's client folder")?;
    let volume = Volume::connect(config, &env::args().nth(1).ok_or("name a volume")?).await?;

    // A choice that the volume cannot meet is refused, and nothing is written.
    let writer = match volume.with_durability(Durability { copies: 3, ..Durability::default() }).await {
        Ok(writer) => writer,
        Err(cause) => {
            println!("making do with a majority: {cause}");
            volume.clone()
        }
    };

    // Any `AsyncRead` will do as the source. The copy moves no data, however large the file is.
    writer.put("example.txt", &b"the first draft"[..]).await?;
    writer.copy("example.txt", &writer, "example.old").await?;
    writer.put("example.txt", &b"the final text"[..]).await?;

    for name in ["example.old", "example.txt"] {
        let mut bytes = Vec::new();
        volume.get(name, &mut bytes).await?;
        println!("{name}: {}", String::from_utf8(bytes)?);
    }
    Ok(volume.close().await?)
}
