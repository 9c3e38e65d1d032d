//! What to mount, and the options after `-o`.

use std::path::PathBuf;
use std::time::Duration;

use shardvol_mount::{KERNEL_OPTIONS, Settings};
use shardvol_shard::internal::Preferences;

use crate::cli::{MountArguments, Usage, unknown};

/// Those that take a value.
const VALUED: &[&str] = &[
    "config",
    "key-file",
    "key-command",
    "log-file",
    "log-level",
    "backup-volfile-servers",
    "backupvolfile-server",
    "multi-write-map",
    "read-map",
    "direct-io-mode",
    "attribute-timeout",
    "entry-timeout",
];
/// Those that are for `mount` itself, or ask for what holds in any case.
const IDLE: &[&str] = &[
    "defaults",
    "_netdev",
    "nofail",
    "auto",
    "noauto",
    "user",
    "users",
    "nouser",
    "acl",
    "user_xattr",
    "noatime",
    "nodiratime",
    "relatime",
    "dirsync",
];

/// Gluster's, which tune a client that is not this one. They may have a value.
const NEEDLESS: &[&str] = &[
    "background-qlen",
    "congestion-threshold",
    "fetch-attempts",
    "fopen-keep-cache",
    "gid-timeout",
    "lru-limit",
    "negative-timeout",
    "reader-thread-count",
    "transport",
    "use-readdirp",
    "volfile-max-fetch-attempts",
];

/// `[HOST[,HOST]:/]VOL[/PATH]`
#[derive(Debug, PartialEq)]
pub struct Source {
    pub nodes: Vec<String>,
    pub volume: String,
    pub path: String,
}

impl Source {
    pub fn parse(text: &str) -> Self {
        // A colon after the first slash is part of the path.
        let colon = text[..text.find('/').unwrap_or(text.len())].rfind(':');
        let (hosts, rest) = colon.map_or(("", text), |at| (&text[..at], &text[at + 1..]));
        let (volume, path) = rest.trim_matches('/').split_once('/').unwrap_or((rest.trim_matches('/'), ""));
        Self {
            nodes: hosts.split(',').filter(|host| !host.is_empty()).map(str::to_owned).collect(),
            volume: volume.to_owned(),
            path: path.to_owned(),
        }
    }
}

pub(super) struct Request {
    pub source: Source,
    pub config: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub key_command: Option<String>,
    pub settings: Settings,
    pub preferences: Preferences,
    pub log_file: Option<PathBuf>,
    pub log_level: &'static str,
}

impl Request {
    pub fn parse(arguments: &MountArguments) -> Result<Self, Usage> {
        let (source, settings) =
            (Source::parse(&arguments.volume), Settings { source: arguments.volume.clone(), ..Settings::default() });
        let mut request = Self {
            source,
            config: None,
            key_file: None,
            key_command: None,
            settings,
            preferences: Preferences::default(),
            log_file: None,
            log_level: "info",
        };
        let flags: Vec<_> =
            KERNEL_OPTIONS.concat().into_iter().chain(["allow_other"]).chain(IDLE.iter().copied()).collect();
        for option in arguments
            .options
            .iter()
            .map(|option| option.trim())
            .filter(|option| !option.is_empty() && !option.starts_with("x-") && !option.starts_with("comment="))
        {
            let (key, value) = option.split_once('=').map_or((option, None), |(key, value)| (key, Some(value)));
            match (flags.iter().find(|flag| **flag == key), VALUED.contains(&key), value) {
                (Some(&"allow_other"), _, None) => request.settings.allow_other = true,
                (Some(flag), _, None) => request.settings.kernel_options.push(flag),
                (_, true, Some(value)) => request.set(key, value)?,
                // An address says its own family.
                _ if NEEDLESS.contains(&key) || option.starts_with("xlator-option=transport.address-family=") => {
                    eprintln!("The mount option {option} is not needed, and changes nothing in shardvol.")
                }
                (None, false, _) => return Err(unknown(key, &[VALUED, &flags].concat(), "a mount option")),
                _ => {
                    return Err(Usage(format!(
                        "the mount option {key} takes {} value",
                        if value.is_some() { "no" } else { "a" }
                    )));
                }
            }
        }
        Ok(request)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), Usage> {
        let wrong = |cause: &dyn std::fmt::Display| Usage(format!("{key}={value} is wrong: {cause}"));
        let map = || value.parse::<shardvol_shard::internal::BrickMap>().map_err(|error| wrong(&error));
        let seconds = || {
            value
                .parse()
                .ok()
                .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
                .ok_or_else(|| wrong(&"it takes a number of seconds"))
        };
        match key {
            "key-file" => self.key_file = Some(value.into()),
            "key-command" => self.key_command = Some(value.to_owned()),
            "config" => self.config = Some(value.into()),
            "log-file" => self.log_file = Some(value.into()),
            "log-level" => self.log_level = log_level(value)?,
            "multi-write-map" => self.preferences.write = map()?,
            "read-map" => self.preferences.read = Some(map()?),
            "attribute-timeout" => self.settings.attribute_timeout = seconds()?,
            "entry-timeout" => self.settings.entry_timeout = seconds()?,
            "direct-io-mode" if value.eq_ignore_ascii_case("auto") => self.settings.direct_io = None,
            "direct-io-mode" => {
                self.settings.direct_io = Some(
                    shardvol_format::options::parse_bool(value)
                        .ok_or_else(|| wrong(&"it takes enable, disable or auto"))?,
                )
            }
            _ => self.source.nodes.extend(split_servers(value)),
        }
        Ok(())
    }
}

/// Splits `h2:h3:5000:[::1]` at its colons, but for those of an IPv6 address and before a port.
fn split_servers(list: &str) -> Vec<String> {
    let mut servers: Vec<String> = Vec::new();
    for part in list.split(':') {
        match servers.last_mut() {
            Some(last) if (last.starts_with('[') && !last.contains(']')) || part.parse::<u16>().is_ok() => {
                *last += &format!(":{part}");
            }
            _ if part.is_empty() => {}
            _ => servers.push(part.to_owned()),
        }
    }
    servers
}

/// Gluster's levels, in tracing's words.
fn log_level(level: &str) -> Result<&'static str, Usage> {
    let levels = ["none", "critical", "error", "warning", "info", "debug", "trace"];
    let at = levels.iter().position(|known| known.eq_ignore_ascii_case(level));
    Ok(["off", "error", "error", "warn", "info", "debug", "trace"]
        [at.ok_or_else(|| unknown(level, &levels, "a log level"))?])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backup_servers_may_have_ports_and_ipv6_addresses() {
        assert_eq!(
            split_servers("h2:10.0.0.3:5000:[fd00::1]:9:[::2]:"),
            ["h2", "10.0.0.3:5000", "[fd00::1]:9", "[::2]"]
        );
    }

    #[test]
    fn a_source_is_split_into_hosts_a_volume_and_a_path() {
        for (text, nodes, volume, path) in [
            ("vol", "", "vol", ""),
            ("/vol/", "", "vol", ""),
            ("h1,h2:/vol", "h1 h2", "vol", ""),
            ("h:vol/a", "h", "vol", "a"),
            ("[::1]:5000:/vol/a/b", "[::1]:5000", "vol", "a/b"),
            ("vol/a:/b", "", "vol", "a:/b"),
        ] {
            let nodes = nodes.split_whitespace().map(str::to_owned).collect();
            assert_eq!(Source::parse(text), Source { nodes, volume: volume.to_owned(), path: path.to_owned() });
        }
    }
}
