//! Writes a file to a volume and reads it back, through the Rust API and with no mount.
//!
//!     cargo build --example files && cargo run -- demo -- target/debug/examples/files primary

use std::env;
use std::error::Error;

use shardvol_shard::Volume;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let config = env::var("SHARDVOL_CONFIG").map_err(|_| "set SHARDVOL_CONFIG to a site's client folder")?;
    let volume = Volume::connect(config, &env::args().nth(1).ok_or("name a volume")?).await?;

    // The second write lands in another shard. What lies between is a hole, and takes no room.
    let file = volume.create_file("example.new").await?;
    file.write_at(0, b"the start").await?;
    file.write_at(1 << 30, b"the end").await?;
    file.sync().await?;
    volume.rename("example.new", "example.img").await?;

    let size = volume.metadata("example.img").await?.size;
    let tail = volume.open_file("example.img").await?.read_at(1 << 30, 100).await?;
    println!("example.img has {size} bytes, and ends with \"{}\"", String::from_utf8(tail)?);
    Ok(volume.close().await?)
}
