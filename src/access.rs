//! `access`: who may use the site.

use std::collections::BTreeMap;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use serde_json::json;
use shardvol_config::{InFolder, save_renewed};
use shardvol_format::catalog::{
    Admission, CatalogError, ChangeTrust, GetSite, Holder, HolderState, ListHolders, MakeToken, Redeem, Renew,
    TrustChange, Volume,
};
use shardvol_format::settings::parse_duration;
use shardvol_format::stored::files::SiteFile;
use shardvol_format::{Access, Credentials, Network, RequestId, Right, Timestamp, Token};
use shardvol_net::{Dialer, Rekeying};
use shardvol_site::CatalogClient;

use crate::cli::{Globals, Usage, read_token};
use crate::output;

const LIVES: std::ops::RangeInclusive<Duration> = Duration::from_secs(5)..=Duration::from_hours(3650 * 24);
/// A certificate with many more would not fit a handshake.
const MAX_VOLUMES: usize = 100;

#[derive(Subcommand)]
pub enum AccessCommand {
    /// Print a one-time token for a client or an administrator; it is good for a day
    #[command(after_help = "Example:\n  shardvol access token hypervisor1 --volume images --volume isos:ro")]
    Token {
        /// The name by which it is listed and revoked
        name: String,
        /// A volume that it may use; with :ro, only read
        #[arg(long, value_name = "VOLUME[:ro]", required_unless_present = "admin", conflicts_with = "admin")]
        volume: Vec<String>,
        /// Let it use and administer the whole site
        #[arg(long)]
        admin: bool,
        /// How long each certificate is valid; it is renewed at half of that
        #[arg(long, value_name = "DURATION", default_value = "365d", value_parser = life)]
        valid: Duration,
    },
    /// Redeem a token, and put the credentials in this machine's config folder
    #[command(after_help = "Example:\n  shardvol access join - <token.txt")]
    Join {
        /// From `shardvol access token`, or - to read it from standard input
        token: String,
    },
    /// Show who has access
    #[command(after_help = "Example:\n  shardvol access list --json")]
    List,
    /// Shut a client or an administrator out, at once
    #[command(after_help = "Example:\n  shardvol access revoke hypervisor1")]
    Revoke { name: String },
    /// Renew this machine's certificate now
    #[command(after_help = "Example:\n  shardvol access renew")]
    Renew,
}

fn life(text: &str) -> Result<Duration, &'static str> {
    parse_duration(text).filter(|life| LIVES.contains(life)).ok_or("write a time from 5s to 3650d, such as 12h or 90d")
}

pub async fn run(globals: &Globals, command: AccessCommand) -> Result<String> {
    match command {
        AccessCommand::Token { name, volume, valid, .. } => {
            token(globals, name, &volume, valid).await.context("access token: failed")
        }
        AccessCommand::Join { token } => join(globals, token).await.context("access join: failed"),
        AccessCommand::List => list(globals).await.context("access list: failed"),
        AccessCommand::Revoke { name } => revoke(globals, name).await.context("access revoke: failed"),
        AccessCommand::Renew => renew(globals).await.context("access renew: failed"),
    }
}

/// With no volumes, it is for an administrator.
async fn token(globals: &Globals, name: String, volumes: &[String], life: Duration) -> Result<String> {
    ensure!(volumes.len() <= MAX_VOLUMES, Usage(format!("one client can be given up to {MAX_VOLUMES} volumes")));
    let (site, mut rights) = (globals.site()?, BTreeMap::new());
    let known = site.call(&GetSite {}).await?.volumes;
    for text in volumes {
        let (name, right) = match text.split_once(':').unwrap_or((text, "rw")) {
            (name, "rw") => (name, Right::Write),
            (name, "ro") => (name, Right::Read),
            _ => bail!(Usage(format!("'{text}' is not VOLUME, VOLUME:rw or VOLUME:ro"))),
        };
        let volume = known.iter().find(|volume| volume.name == name);
        let volume = volume.ok_or_else(|| CatalogError::NoVolume { name: name.to_owned() })?;
        ensure!(rights.insert(volume.id, right).is_none(), Usage(format!("volume {name} is named twice")));
    }
    let access = if volumes.is_empty() { Access::Admin } else { Access::Volumes(rights) };
    Ok(site.call(&MakeToken { grant: Admission::Holder { name, access, life: life.as_secs() } }).await?.to_string())
}

async fn join(globals: &Globals, token: String) -> Result<String> {
    let (Token { nodes, credentials: invitation }, folder) = (read_token(&token)?, &globals.config);
    ensure!(
        !["node.toml", "../node.toml"].iter().any(|name| folder.join(name).exists()),
        "{} belongs to a node, which keeps it itself; name another folder with --config",
        folder.display()
    );
    if Credentials::load(folder).is_ok() {
        globals.confirm(&format!("The credentials in {} will be replaced.", folder.display()))?;
    }
    let created = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    // Whether the folder can be written is found out before the token is spent.
    created
        .and_then(|()| tempfile::tempfile_in(folder))
        .with_context(|| format!("cannot write to {}", folder.display()))?;

    let site = CatalogClient::new(Dialer::new(Network::Site, &invitation)?, nodes.clone());
    let (uncertified, key) = invitation.with_new_key()?;
    let redeemed = site.call(&Redeem { request: RequestId::random(), key }).await;
    let certificate = redeemed.context("cannot join with this token, which must come from `shardvol access token`")?;
    uncertified.with_certificate(certificate).save(folder)?;
    SiteFile { nodes }.save(folder)?;
    Ok(format!("access join: success: the credentials are in {}", folder.display()))
}

async fn list(globals: &Globals) -> Result<String> {
    let site = globals.site()?;
    let (volumes, mut holders) = (site.call(&GetSite {}).await?.volumes, site.call(&ListHolders {}).await?);
    holders.sort_by_key(|holder| (holder.name.clone(), holder.pass.expires));
    let state = |holder: &Holder| match holder.state {
        HolderState::Revoked => "revoked",
        _ if holder.pass.expires <= Timestamp::now() => "expired",
        HolderState::Invited => "invited",
        HolderState::Admitted => "valid",
    };
    let role = |holder: &Holder| if holder.pass.access == Access::Admin { "admin" } else { "client" };
    if globals.json {
        return Ok(output::json(holders.iter().map(|holder| {
            json!({
                "name": holder.name,
                "role": role(holder),
                "volumes": rights(holder, &volumes),
                "state": state(holder),
                "expires": output::json_time(holder.pass.expires),
            })
        })));
    }
    let row = |holder: &Holder| {
        let given: Vec<_> = rights(holder, &volumes).iter().map(|(name, right)| format!("{name}:{right}")).collect();
        let given = if given.is_empty() { "all".to_owned() } else { given.join(",") };
        let expires = output::local_time(holder.pass.expires);
        vec![holder.name.clone(), role(holder).to_owned(), given, state(holder).to_owned(), expires]
    };
    Ok(output::table(&["NAME", "ROLE", "VOLUMES", "STATE", "EXPIRES"], &holders.iter().map(row).collect::<Vec<_>>()))
}

/// A volume that has been deleted is shown by its id.
fn rights(holder: &Holder, volumes: &[Volume]) -> BTreeMap<String, String> {
    let Access::Volumes(given) = &holder.pass.access else { return BTreeMap::new() };
    let name = |id| volumes.iter().find(|volume| volume.id == id).map_or(id.to_string(), |volume| volume.name.clone());
    given.iter().map(|(id, right)| (name(*id), right.to_string())).collect()
}

async fn revoke(globals: &Globals, name: String) -> Result<String> {
    globals.confirm(&format!("{name} will be shut out, and lose what it has not synced."))?;
    let (site, own) = (globals.site()?, Credentials::load(&globals.config)?.pass());
    let is_own =
        |holder: &Holder| holder.name == name && own.as_ref().is_some_and(|own| own.holder == holder.pass.holder);
    let is_own = site.call(&ListHolders {}).await?.iter().any(is_own);
    match site.propose(ChangeTrust { change: TrustChange::Revoke { name } }).await {
        // Whoever revokes their own credentials may be shut out before the reply comes.
        Err(CatalogError::Rpc(shardvol_format::RpcError::Refused { .. })) if is_own => {}
        outcome => outcome?,
    }
    Ok("access revoke: success".to_owned())
}

async fn renew(globals: &Globals) -> Result<String> {
    let (site, own) = (globals.site()?, Credentials::load(&globals.config)?);
    let renewed = own.with_certificate(site.call(&Renew {}).await?);
    save_renewed(&renewed, &globals.config)?;
    let expires = renewed.pass().context("the site sent an unreadable certificate")?.expires;
    Ok(format!("access renew: success: the certificate is valid until {}", output::local_time(expires)))
}
