//! `volume geo-replication`: sessions between this site and another.

mod config;
mod request;
mod roles;
mod status;
mod verify;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use shardvol_format::SessionId;
use shardvol_format::catalog::*;
use shardvol_georep::SessionError;
use shardvol_georep::admin::{CreateSession, DeleteSession, FindSessions, Selection, WaitForSession, Waited};
use shardvol_net::resolve;
use shardvol_site::CatalogClient;

use self::request::Request;
pub use self::roles::promote;
use crate::cli::{Globals, Usage, read_token};
use crate::output::xml::Element;
use crate::volume::SessionArguments;

/// This site's end of a session.
struct End {
    site: CatalogClient,
    volume: String,
    session: Session,
}

pub async fn run(globals: &Globals, arguments: SessionArguments) -> Result<String> {
    let SessionArguments { words, token, timeout, as_primary, as_secondary, repair, keep_old } = arguments;
    let Request { selection, action, extras } = Request::parse(&words)?;
    let flags = [
        ("--token", token.is_some(), "create"),
        ("--as-secondary", as_secondary, "create"),
        ("--as-primary", as_primary, "token"),
        ("--timeout", timeout.is_some(), "wait"),
        ("--repair", repair, "verify"),
        ("--keep-old", keep_old, "failback"),
    ];
    if let Some((flag, _, owner)) = flags.into_iter().find(|(_, is_given, owner)| *is_given && action != *owner) {
        bail!(Usage(format!("{flag} is for `{owner}` alone")));
    }
    let limit = timeout
        .map_or(Ok(Duration::MAX), Duration::try_from_secs_f64)
        .map_err(|_| Usage("--timeout takes a number of seconds".to_owned()))?;
    match (action, selection.volume.clone(), selection.remote.clone()) {
        ("status", ..) => return status::show(globals, selection, !extras.is_empty()).await,
        ("token", Some(volume), None) => {
            return Ok(globals
                .site()?
                .call(&MakeToken { grant: Admission::Session { volume, is_sending: as_primary } })
                .await?
                .to_string());
        }
        ("token", ..) => bail!(Usage("at the secondary, run `shardvol volume geo-replication VOL token`".to_owned())),
        ("create", Some(volume), Some(remote)) => {
            let doing = format!("Creating geo-replication session between {volume} & {remote}");
            let names = (volume.clone(), remote.clone());
            let kept = create(globals, volume, remote, token, !as_secondary, &extras)
                .await
                .with_context(|| format!("{doing} has failed"))?;
            let kept = kept.map(|name| format!("\nWhat the secondary held is in its snapshot {name}"));
            return Ok(done(globals, &names, format!("{doing} has been successful{}", kept.unwrap_or_default())));
        }
        ("create", ..) | (_, None, _) => {
            bail!(Usage(format!("name the session, as in `shardvol volume geo-replication VOL HOST::VOL {action}`")))
        }
        _ => {}
    }
    let end = End::find(globals.site()?, &selection).await?;
    let set = |state| end.site.propose(SetSessionState { session: end.session.id, state });
    let (doing, outcome) = match action {
        "start" => ("Starting", set(SessionState::Started).await),
        "stop" => ("Stopping", set(SessionState::Stopped).await),
        "pause" => ("Pausing", set(SessionState::Paused).await),
        "resume" => ("Resuming", set(SessionState::Started).await),
        "delete" => ("Deleting", end.delete().await),
        "config" => return config::run(globals, &end, &extras).await,
        "verify" if globals.xml => bail!(Usage("`verify` has no XML; use --json".to_owned())),
        "verify" => return verify::run(globals, &end, repair).await,
        "switchover" => return end.switch_over().await.context("switchover: failed"),
        "failback" => return end.fail_back(globals, keep_old).await.context("failback: failed"),
        _ => {
            let waited = tokio::time::timeout(limit, wait(&end.site, end.session.id)).await;
            return waited
                .map_err(|_| anyhow!("the secondary has not caught up within {limit:?}"))?
                .map(|()| String::new());
        }
    };
    let names = (selection.volume.unwrap_or_default(), selection.remote.unwrap_or(end.session.peer.named));
    let doing = format!("{doing} geo-replication session between {} & {}", names.0, names.1);
    outcome.with_context(|| format!("{doing} has failed"))?;
    Ok(done(globals, &names, format!("{doing} has been successful")))
}

fn done(globals: &Globals, (primary, secondary): &(String, Remote), text: String) -> String {
    if !globals.xml {
        return text;
    }
    Element::new("geoRep").field("primary", primary).field("secondary", secondary).field("output", text).document()
}

/// Whether the other end is a volume of this very site, which then needs no one's token.
async fn is_here(site: &CatalogClient, remote: &Remote) -> Result<bool> {
    let wanted = resolve(&remote.address).await.ok();
    for node in site.call(&GetSite {}).await?.nodes {
        if node.link == remote.address || (wanted.is_some() && resolve(&node.link).await.ok() == wanted) {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn create(
    globals: &Globals,
    volume: String,
    remote: Remote,
    token: Option<String>,
    is_sending: bool,
    extras: &[&str],
) -> Result<Option<String>> {
    let how = format!(
        "run `shardvol volume geo-replication {} token{}` at the other site",
        remote.volume,
        if is_sending { "" } else { " --as-primary" }
    );
    let site = globals.site()?;
    let token = match token.or(std::env::var("SHARDVOL_TOKEN").ok().filter(|token| !token.trim().is_empty())) {
        Some(token) => read_token(&token)?,
        None if is_here(&site, &remote).await? => {
            let grant = Admission::Session { volume: remote.volume.clone(), is_sending: !is_sending };
            site.call(&MakeToken { grant }).await?
        }
        None => bail!(Usage(format!("it needs --token or SHARDVOL_TOKEN: {how}, and pass what that prints"))),
    };
    if extras.contains(&"push-pem") {
        eprintln!("push-pem is not needed: the token takes the place of ssh keys.");
    }
    let links = token.nodes.join(", ");
    match site.call(&CreateSession { volume, remote, token, is_sending, force: extras.contains(&"force") }).await? {
        Err(error @ SessionError::Link(_)) => Err(error).context(format!("the token's site takes sessions at {links}")),
        outcome => Ok(outcome?),
    }
}

impl End {
    async fn find(site: CatalogClient, selection: &Selection) -> Result<Self> {
        let mut found = site.call(&FindSessions(selection.clone())).await?;
        if found.len() > 1 {
            let remotes: Vec<_> = found.iter().map(|(_, session)| session.peer.named.to_string()).collect();
            bail!(Usage(format!("volume {} has several sessions; name one of {}", found[0].0, remotes.join(", "))));
        }
        let (volume, session) = found.pop().ok_or(CatalogError::NoSession)?;
        Ok(Self { site, volume, session })
    }

    async fn delete(&self) -> Result<(), CatalogError> {
        if !self.site.call(&DeleteSession { session: self.session.id }).await? {
            eprintln!("If {} still has its end of the session, delete it there too.", self.session.peer.named);
        }
        Ok(())
    }
}

/// Says what holds a long wait up, each time that changes.
#[derive(Default)]
struct Obstacle(Option<String>);

impl Obstacle {
    fn show(&mut self, found: Option<String>) {
        if let Some(cause) = found.as_ref().filter(|_| found != self.0) {
            eprintln!("still waiting; {cause}");
        }
        self.0 = found;
    }
}

/// Rides out elections and restarts, since the session does.
async fn wait(site: &CatalogClient, session: SessionId) -> Result<()> {
    let (mut call, mut obstacle) = (WaitForSession { session, ticket: None }, Obstacle::default());
    loop {
        obstacle.show(match site.call(&call).await {
            Err(error) if error.is_transient() => Some(error.to_string()),
            reply => match reply?? {
                Waited::Arrived => return Ok(()),
                Waited::Pending { ticket, fault } => {
                    call.ticket = Some(ticket);
                    fault.map(|fault| format!("the session is faulty: {fault}"))
                }
            },
        });
    }
}
