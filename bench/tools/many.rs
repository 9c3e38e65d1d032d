//! Creates a directory of many empty files. Calls that are made at once share the catalog's commits.
//!
//!     cargo build --example many && cargo run -- demo -- target/debug/examples/many primary folder 1000

use std::env;
use std::error::Error;

use futures::{StreamExt, TryStreamExt, stream};
use shardvol_shard::Volume;

const AT_ONCE: usize = 256;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let config = env::var("SHARDVOL_CONFIG").map_err(|_| "set SHARDVOL_CONFIG to a site's client folder")?;
    let [name, directory, count] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("name a volume, a directory and a count".into());
    };
    let (count, volume) = (count.parse::<u64>()?, Volume::connect(config, name).await?);
    volume.create_dir(directory).await?;
    let files = stream::iter(0..count).map(|number| volume.create_file(format!("{directory}/file-{number}")));
    files.buffer_unordered(AT_ONCE).try_for_each(async |_| Ok(())).await?;
    Ok(volume.close().await?)
}
