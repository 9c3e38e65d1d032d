//! The catalog knows a directory by its GFID. Paths go through a client, which alone is sure to know the names.

use std::path::Path;

use anyhow::{Context, Result};
use shardvol_format::Gfid;
use shardvol_format::catalog::Inode;
use shardvol_shard::internal::Client;
use shardvol_site::CatalogClient;

pub async fn with_client<T>(
    site: &CatalogClient,
    name: &str,
    work: impl AsyncFnOnce(&Client) -> Result<T>,
) -> Result<T> {
    let client = Client::attach(site.clone(), name).await?;
    let outcome = work(&client).await;
    let _expires_otherwise = client.detach().await;
    outcome
}

pub async fn resolve(client: &Client, path: &str) -> Result<(Gfid, Inode)> {
    let found = shardvol_shard::Volume::from(client.clone()).resolve(Path::new(path)).await;
    found.with_context(|| format!("cannot find {path}, as a path from the volume's root"))
}
