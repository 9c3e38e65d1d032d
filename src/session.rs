//! `volume geo-replication`: sessions between this site and another.

mod status;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use shardvol_georep::SessionError;
use shardvol_georep::admin::{CreateSession, FindSession, ListSessions, WaitForSession, Waited};
use shardvol_wire::catalog::{CatalogClient, CatalogError, MakeToken, Secondary, SessionState, SetSessionState};
use shardvol_wire::config::parse_address;
use shardvol_wire::{Network, SessionId, Token};

use crate::cli::{Globals, SessionArguments, Usage, keyword, unknown};

const ACTIONS: &[&str] = &["create", "start", "stop", "status", "wait", "token"];

/// `[VOL [HOST[:PORT]::VOL]] ACTION [WORD...]`
#[derive(Debug, PartialEq)]
struct Request {
    volume: Option<String>,
    secondary: Option<Secondary>,
    action: &'static str,
    detail: bool,
}

impl Request {
    fn parse(words: &[String]) -> Result<Self, Usage> {
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let (volume, secondary, action, extras) = match words[..] {
            [_, secondary] if secondary.contains(':') => {
                return Err(Usage(format!("add one of {}", ACTIONS.join(", "))));
            }
            [volume, secondary, action, ref extras @ ..] if secondary.contains(':') => {
                (Some(volume), Some(secondary), action, extras)
            }
            [action] | [action, "detail"] => (None, None, action, &words[1..]),
            [volume, action, ref extras @ ..] => (Some(volume), None, action, extras),
            [] => return Err(Usage(format!("name one of {}", ACTIONS.join(", ")))),
        };
        let action = keyword(action, ACTIONS, "a geo-replication command")?;
        let allowed: &[&str] = match action {
            "create" => &["push-pem", "no-verify", "force"],
            "start" | "stop" => &["force"],
            "status" => &["detail"],
            _ => &[],
        };
        match extras.iter().find(|extra| !allowed.contains(extra)) {
            Some(extra) if allowed.is_empty() => return Err(Usage(format!("`{action}` takes no '{extra}'"))),
            Some(extra) => return Err(unknown(extra, allowed, &format!("a word for `{action}`"))),
            None => {}
        }
        let secondary = secondary.map(parse_secondary).transpose()?;
        Ok(Self { volume: volume.map(str::to_owned), secondary, action, detail: extras.contains(&"detail") })
    }
}

/// Gluster's `user@` is dropped, for no ssh is involved.
fn parse_secondary(text: &str) -> Result<Secondary, Usage> {
    let wrong = || Usage(format!("'{text}' is not a secondary: write HOST::VOL or HOST:PORT::VOL"));
    let (host, volume) = text.rsplit_once("::").filter(|(_, volume)| !volume.is_empty()).ok_or_else(wrong)?;
    let address = parse_address(host.rsplit('@').next().unwrap_or(host), Network::Link).map_err(|_| wrong())?;
    Ok(Secondary { address, volume: volume.to_owned() })
}

pub async fn run(globals: &Globals, SessionArguments { words, token, timeout }: SessionArguments) -> Result<String> {
    let Request { volume, secondary, action, detail } = Request::parse(&words)?;
    for (flag, is_given, owner) in [("--token", token.is_some(), "create"), ("--timeout", timeout.is_some(), "wait")] {
        if is_given && action != owner {
            bail!(Usage(format!("{flag} is for `{owner}` alone")));
        }
    }
    let (volume, secondary) = match (action, volume, secondary) {
        ("status", volume, secondary) => {
            return status::show(globals, ListSessions { volume, secondary }, detail).await;
        }
        ("token", Some(volume), None) => {
            return Ok(globals.site()?.call(&MakeToken { secondary: Some(volume) }).await?.to_string());
        }
        ("token", ..) => bail!(Usage("at the secondary, run `shardvol volume geo-replication VOL token`".to_owned())),
        (_, Some(volume), Some(secondary)) => (volume, secondary),
        _ => bail!(Usage(format!("name the session, as in `shardvol volume geo-replication VOL HOST::VOL {action}`"))),
    };
    let (site, between) = (globals.site()?, format!("geo-replication session between {volume} & {secondary}"));
    let (doing, outcome) = match action {
        "create" => ("Creating", create(&site, volume, secondary, token).await),
        "start" => ("Starting", set_state(&site, volume, secondary, SessionState::Started).await),
        "stop" => ("Stopping", set_state(&site, volume, secondary, SessionState::Stopped).await),
        _ => {
            let timeout = timeout.map(Duration::try_from_secs_f64).transpose();
            let timeout = timeout.map_err(|_| Usage("--timeout takes a number of seconds".to_owned()))?;
            return wait(&site, volume, secondary, timeout).await.map(|()| String::new());
        }
    };
    outcome.with_context(|| format!("{doing} {between} has failed"))?;
    Ok(format!("{doing} {between} has been successful"))
}

async fn create(site: &CatalogClient, volume: String, secondary: Secondary, token: Option<String>) -> Result<()> {
    let how = format!("run `shardvol volume geo-replication {} token` at the secondary", secondary.volume);
    let token: Token =
        token.ok_or_else(|| Usage(format!("it needs --token: {how}, and pass what that prints")))?.parse()?;
    let links = token.nodes.join(", ");
    match site.call(&CreateSession { volume, secondary, token }).await? {
        Err(error @ SessionError::Link(_)) => Err(error).context(format!("the token's site takes sessions at {links}")),
        outcome => Ok(outcome?),
    }
}

async fn find(site: &CatalogClient, volume: String, secondary: Secondary) -> Result<SessionId> {
    Ok(site.call(&FindSession { volume, secondary }).await?)
}

async fn set_state(site: &CatalogClient, volume: String, secondary: Secondary, state: SessionState) -> Result<()> {
    Ok(site.propose(SetSessionState { session: find(site, volume, secondary).await?, state }).await?)
}

/// Rides out elections and restarts, since the session does.
async fn wait(site: &CatalogClient, volume: String, secondary: Secondary, timeout: Option<Duration>) -> Result<()> {
    let mut obstacle = None;
    let waiting = async {
        let mut call = WaitForSession { session: find(site, volume, secondary).await?, ticket: None };
        loop {
            let found = match site.call(&call).await {
                Err(error) if CatalogError::is_transient(&error) => Some(error.to_string()),
                reply => match reply?? {
                    Waited::Arrived => return Ok(()),
                    Waited::Pending { ticket, fault } => {
                        call.ticket = Some(ticket);
                        fault.map(|fault| format!("the session is faulty: {fault}"))
                    }
                },
            };
            if let Some(cause) = found.as_ref().filter(|_| found != obstacle) {
                eprintln!("still waiting; {cause}");
            }
            obstacle = found;
        }
    };
    let limit = timeout.unwrap_or(Duration::MAX);
    tokio::time::timeout(limit, waiting)
        .await
        .map_err(|_| anyhow!("the secondary has not caught up within {limit:?}"))?
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Request, Usage> {
        Request::parse(&line.split(' ').map(str::to_owned).collect::<Vec<_>>())
    }

    #[test]
    fn glusters_forms_are_understood() {
        let request = parse("vol root@[::1]:9::far cre push-pem force").unwrap();
        assert_eq!((request.action, request.secondary.unwrap().to_string()), ("create", "[::1]:9::far".to_owned()));
        assert_eq!(
            parse("status detail").unwrap(),
            Request { volume: None, secondary: None, action: "status", detail: true }
        );
        assert_eq!(parse("stop status").unwrap().volume.unwrap(), "stop");
        for wrong in
            ["vol far::vol sta", "vol far:vol start", "vol far::vol", "vol far::vol wait now", "vol far:: stop"]
        {
            assert!(parse(wrong).is_err(), "{wrong}");
        }
    }
}
