//! The words of `volume geo-replication`.

use shardvol_format::Network;
use shardvol_format::address::parse_address;
use shardvol_format::catalog::Remote;
use shardvol_georep::admin::Selection;

use crate::cli::{Usage, keyword, unknown};

const ACTIONS: &[&str] = &[
    "config",
    "create",
    "delete",
    "failback",
    "pause",
    "resume",
    "start",
    "status",
    "stop",
    "switchover",
    "token",
    "verify",
    "wait",
];

/// `[VOL [HOST[:PORT]::VOL]] ACTION [WORD...]`
pub struct Request<'a> {
    pub selection: Selection,
    pub action: &'static str,
    pub extras: Vec<&'a str>,
}

impl<'a> Request<'a> {
    pub fn parse(words: &'a [String]) -> Result<Self, Usage> {
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let (volume, remote, action, extras) = match words[..] {
            [_, remote] if remote.contains(':') => return Err(Usage(format!("add one of {}", ACTIONS.join(", ")))),
            [volume, remote, action, ref extras @ ..] if remote.contains(':') => {
                (Some(volume), Some(remote), action, extras)
            }
            [action] | [action, "detail"] => (None, None, action, &words[1..]),
            [volume, action, ref extras @ ..] => (Some(volume), None, action, extras),
            [] => return Err(Usage(format!("name one of {}", ACTIONS.join(", ")))),
        };
        let action = keyword(action, ACTIONS, "a geo-replication command")?;
        let extras = match (action, extras) {
            ("create", ["ssh-port", _, rest @ ..]) => rest,
            _ => extras,
        };
        let allowed: &[&str] = match action {
            "config" => extras,
            "create" => &["push-pem", "no-verify", "force"],
            "start" | "stop" | "pause" | "resume" => &["force"],
            "delete" => &["reset-sync-time"],
            "status" => &["detail"],
            _ => &[],
        };
        match extras.iter().find(|extra| !allowed.contains(extra)) {
            Some(extra) if allowed.is_empty() => return Err(Usage(format!("`{action}` takes no '{extra}'"))),
            Some(extra) => return Err(unknown(extra, allowed, &format!("a word for `{action}`"))),
            None => {}
        }
        let selection = Selection { volume: volume.map(str::to_owned), remote: remote.map(parse_remote).transpose()? };
        Ok(Self { selection, action, extras: extras.to_vec() })
    }
}

/// Gluster's `user@` is dropped, for no ssh is involved.
fn parse_remote(text: &str) -> Result<Remote, Usage> {
    let wrong = || Usage(format!("'{text}' is not a volume of another site: write HOST::VOL or HOST:PORT::VOL"));
    let (host, volume) = text.rsplit_once("::").filter(|(_, volume)| !volume.is_empty()).ok_or_else(wrong)?;
    let address = parse_address(host.rsplit('@').next().unwrap_or(host), Network::Link).map_err(|_| wrong())?;
    Ok(Remote { address, volume: volume.to_owned() })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<String, Usage> {
        let words: Vec<_> = line.split(' ').map(str::to_owned).collect();
        let Request { selection: Selection { volume, remote }, action, extras } = Request::parse(&words)?;
        Ok(format!(
            "{}|{}|{action}|{}",
            volume.unwrap_or_default(),
            remote.map(|remote| remote.to_string()).unwrap_or_default(),
            extras.join(" ")
        ))
    }

    #[test]
    fn glusters_forms_are_understood() {
        assert_eq!(
            parse("vol root@[::1]:9::far cre ssh-port 2222 push-pem force").unwrap(),
            "vol|[::1]:9::far|create|push-pem force"
        );
        assert_eq!(parse("status detail").unwrap(), "||status|detail");
        assert_eq!(parse("stop status").unwrap(), "stop||status|");
        assert_eq!(parse("vol config retention 1h:1d").unwrap(), "vol||config|retention 1h:1d");
        for wrong in
            ["vol far::vol sta", "vol far:vol start", "vol far::vol", "vol far::vol wait now", "vol far:: stop"]
        {
            assert!(parse(wrong).is_err(), "{wrong}");
        }
    }
}
