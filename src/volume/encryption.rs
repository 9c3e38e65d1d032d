//! `volume encryption`. A master key stays with those who keep it: this command, or the nodes.

use anyhow::{Result, bail};
use futures::future;
use serde_json::json;
use shardvol_crypt::Wrapping;
use shardvol_format::catalog::{CheckKey, SetEncryption, SiteInfo, Volume, WrapKey};
use shardvol_format::sent::keys::KeyError;
use shardvol_format::stored::keys::{Encryption, Keepers, Key};
use shardvol_site::CatalogClient;

use super::bricks::site_and_volume;
use crate::cli::{Globals, Usage, keyword};

const USAGE: &str =
    "write `volume encryption VOL`, and then `enable server-keys`, `enable client-keys`, `rotate` or `status`";

pub fn mode(encryption: &Encryption) -> &'static str {
    match encryption.keepers {
        Keepers::Servers => "server-keys",
        Keepers::Clients => "client-keys",
    }
}

pub async fn run(globals: &Globals, name: &str, words: &[String]) -> Result<String> {
    let known = ["enable", "rotate", "status", "server-keys", "client-keys"];
    let words =
        words.iter().map(|word| keyword(word, &known, "a word for encryption")).collect::<Result<Vec<_>, _>>()?;
    let site = globals.site()?;
    let (info, volume) = site_and_volume(&site, name).await?;
    let keepers = match (&words[..], &volume.encryption) {
        (["status"], _) => return status(globals, &site, &info, &volume).await,
        (["enable", "server-keys"], None) => Keepers::Servers,
        (["enable", "client-keys"], None) => Keepers::Clients,
        (["rotate"], Some(encryption)) => encryption.keepers,
        (["enable", "server-keys" | "client-keys"], _) => bail!(KeyError::Enabled { volume: volume.name }),
        (["rotate"], None) => bail!(KeyError::Plain { volume: volume.name }),
        _ => bail!(Usage(USAGE.to_owned())),
    };
    let encryption = match (keepers, &volume.encryption) {
        (Keepers::Servers, _) => site.call(&WrapKey { name: name.to_owned() }).await?,
        (_, Some(_)) => Encryption::wrap(
            keepers,
            &site.keys().unwrap(name, &volume.wrappings()).await?,
            &site.keys().first().await?,
        ),
        (_, None) => Encryption::wrap(keepers, &Key::random(), &site.keys().first().await?),
    };
    let master = encryption.master;
    if matches!(&volume.wrappings()[..], [old] if old.master == master) {
        bail!("the key {master} is its master key already; put the new key first, and keep this one below it");
    }
    if let Some(fault) = lacking(&site, &info, name, &encryption).await.first() {
        bail!("all nodes must have the key, since any may come to lead: {fault}");
    }
    site.propose(SetEncryption { name: name.to_owned(), encryption }).await?;
    Ok(format!("volume encryption: {name}: success: without the key {master}, its data is lost"))
}

/// Why nodes could not hand the volume's key out, if that is their job.
async fn lacking(site: &CatalogClient, info: &SiteInfo, name: &str, encryption: &Encryption) -> Vec<String> {
    let check = &CheckKey { name: name.to_owned(), master: encryption.master };
    let nodes = info.nodes.iter().filter(|_| encryption.keepers == Keepers::Servers);
    let replies = future::join_all(nodes.map(|node| site.dialer().call(&node.address, check))).await;
    replies.into_iter().filter_map(|reply| Some(reply.err()?.to_string())).collect()
}

async fn status(globals: &Globals, site: &CatalogClient, info: &SiteInfo, volume: &Volume) -> Result<String> {
    let Some(encryption) = &volume.encryption else {
        return Ok(if globals.json { json!({ "mode": "off" }).to_string() } else { "Encryption: off".to_owned() });
    };
    let (mode, master) = (mode(encryption), encryption.master.to_string());
    let faults = lacking(site, info, &volume.name, encryption).await;
    Ok(if globals.json {
        format!("{:#}", json!({ "mode": mode, "master_key": master, "faults": faults }))
    } else {
        let faults: String = faults.iter().map(|fault| format!("\nFault: {fault}")).collect();
        format!("Encryption: {mode}\nMaster Key: {master}{faults}")
    })
}
