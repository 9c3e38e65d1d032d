//! The command line's grammar and help. The words follow Gluster's.

mod mending;

use std::ffi::OsString;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Parser, Subcommand};
use shardvol_crypt::{KeySource, Keyring};
use shardvol_format::Token;
use shardvol_format::catalog::LEASE_TIME;
use shardvol_site::{CatalogClient, site_client};

pub use self::mending::mend;
use crate::snapshot::SnapshotCommand;
use crate::volume::VolumeCommand;

/// Far longer than the token of a site with a thousand nodes.
const MAX_TOKEN: u64 = 1 << 20;

/// A command line that makes no sense. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// Sharded, replicated volumes that survive the loss of a site
#[derive(Parser)]
#[command(version, infer_subcommands = true, after_help = "Example:\n  shardvol demo")]
pub struct Cli {
    #[command(flatten)]
    pub globals: Globals,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Options of all commands")]
pub struct Globals {
    /// The folder with the site's addresses and this client's credentials
    #[arg(long, global = true, env = "SHARDVOL_CONFIG", hide_env_values = true, value_name = "FOLDER")]
    #[arg(default_value = "/var/lib/shardvol/client")]
    pub config: PathBuf,
    /// Print state as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Print Gluster's XML, for `volume`, `peer` and `pool`
    #[arg(long, global = true)]
    pub xml: bool,
    /// Ask this node, in place of those of the config folder
    #[arg(long, global = true, value_name = "HOST[:PORT]")]
    remote_host: Option<String>,
    /// A file with the master keys of encrypted volumes [default: $SHARDVOL_KEY_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// A shell command that prints those keys [default: $SHARDVOL_KEY_COMMAND]
    #[arg(long, global = true, value_name = "COMMAND", conflicts_with = "key_file")]
    pub key_command: Option<String>,
    /// Ask no questions, as in Gluster
    #[arg(long, global = true, value_parser = ["script"])]
    mode: Option<String>,
    /// The same as --mode=script
    #[arg(long, global = true)]
    yes: bool,
    #[arg(long, global = true, hide = true)]
    pub exit_with_parent: bool,
}

impl Globals {
    pub fn site(&self) -> Result<CatalogClient> {
        self.site_at(self.remote_host.as_slice())
    }

    /// For commands that may have to wait until a dead client has expired.
    pub fn patient_site(&self) -> Result<CatalogClient> {
        Ok(self.site()?.with_patience(3 * LEASE_TIME))
    }

    /// `nodes`, if there are any, stand in for those of the config folder.
    pub fn site_at(&self, nodes: &[String]) -> Result<CatalogClient> {
        if !self.config.try_exists().with_context(|| format!("cannot read {}", self.config.display()))? {
            anyhow::bail!(
                "{} does not exist; make it with `shardvol node init` or `shardvol access join`, \
                 or name another with --config or SHARDVOL_CONFIG",
                self.config.display()
            );
        }
        let site = site_client(&self.config, nodes)?;
        Ok(match self.keys() {
            Some(keys) => site.with_keys(keys),
            None => site,
        })
    }

    /// Those that the command line names.
    pub fn keys(&self) -> Option<Keyring> {
        let file = self.key_file.clone().map(KeySource::File);
        file.or(self.key_command.clone().map(KeySource::Command)).map(Keyring::named)
    }

    /// Asks before something is done that is hard to undo.
    pub fn confirm(&self, question: &str) -> Result<()> {
        if self.yes || self.mode.is_some() {
            return Ok(());
        }
        eprint!("{question} Do you want to continue? (y/n) ");
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        anyhow::ensure!(
            ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()),
            "nothing was done; answer y, or add --yes"
        );
        Ok(())
    }
}

#[derive(Subcommand)]
pub enum Command {
    Status(crate::status::Arguments),
    /// Set up and run a storage node
    #[command(subcommand, after_help = "Example:\n  shardvol node init /var/lib/shardvol")]
    Node(NodeCommand),
    /// Add nodes to the site, and see them
    #[command(subcommand, after_help = "Example:\n  shardvol peer probe node2")]
    Peer(PeerCommand),
    /// See the site's nodes
    #[command(subcommand, after_help = "Example:\n  shardvol pool list")]
    Pool(PoolCommand),
    /// Create, configure and replicate volumes
    #[command(subcommand, after_help = "Example:\n  shardvol volume info")]
    Volume(VolumeCommand),
    /// Take, restore and clone snapshots
    #[command(subcommand, after_help = "Example:\n  shardvol snapshot create before-upgrade images")]
    Snapshot(SnapshotCommand),
    /// Let clients use the site, and shut them out
    #[command(subcommand, after_help = "Example:\n  shardvol access list")]
    Access(crate::access::AccessCommand),
    /// Print a new master key, for encrypted volumes
    #[command(after_help = "Example:\n  shardvol key >images.key")]
    Key,
    /// Mount a volume; returns once it is mounted
    #[command(after_help = "Example:\n  shardvol mount node1:/images /mnt/images")]
    Mount(MountArguments),
    /// Serve one file as a network block device, until SIGTERM or Ctrl-C
    #[command(after_help = "Example:\n  shardvol nbd images/disk.raw --socket /run/disk.sock")]
    Nbd(NbdArguments),
    #[command(flatten)]
    Blob(crate::blob::BlobCommand),
    Import(crate::import::Arguments),
    Salvage(crate::salvage::Arguments),
    /// Run two replicating sites on this machine
    #[command(after_help = "Example:\n  shardvol demo -- sh -c 'ls $PRIMARY $SECONDARY'")]
    Demo(DemoArguments),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  shardvol completions bash >/etc/bash_completion.d/shardvol")]
    Completions {
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command
    #[command(after_help = "Example:\n  shardvol manual /usr/local/share/man/man1")]
    Manual {
        folder: PathBuf,
    },
    /// Gluster's step that makes ssh keys; it is not needed
    #[command(name = "system::", hide = true, after_help = "Example:\n  shardvol system:: execute gsec_create")]
    System {
        #[arg(required = true, value_parser = ["execute", "gsec_create"])]
        words: Vec<String>,
    },
}

impl Command {
    /// Gluster's name for it in XML, if it has XML at all.
    pub fn xml_operation(&self) -> Option<&'static str> {
        Some(match self {
            Self::Volume(VolumeCommand::Info { .. }) => "volInfo",
            Self::Volume(VolumeCommand::Status { .. }) => "volStatus",
            Self::Volume(VolumeCommand::Set { .. }) => "volSet",
            Self::Volume(VolumeCommand::Reset { .. }) => "volReset",
            Self::Volume(VolumeCommand::AddBrick(_)) => "volAddBrick",
            Self::Volume(VolumeCommand::GeoReplication(_)) => "geoRep",
            Self::Volume(_) => "volume",
            Self::Peer(_) | Self::Pool(_) => "peer",
            _ => return None,
        })
    }
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Make a node's folder: the first of a new site, or one that joins a site
    #[command(after_help = "Example:\n  shardvol node init /var/lib/shardvol --address node2 --join sv1-...")]
    Init {
        /// A new or empty folder
        folder: PathBuf,
        /// Where the site's nodes and clients reach it [default: the host name, UDP port 24007]
        #[arg(long, value_name = "HOST[:PORT]")]
        address: Option<String>,
        /// Where other sites reach it [default: the same host, UDP port 24017]
        #[arg(long, value_name = "HOST[:PORT]")]
        link: Option<String>,
        /// A token from `shardvol peer token`, or - to read it from standard input
        #[arg(long, value_name = "TOKEN")]
        join: Option<String>,
    },
    /// Run a node until SIGTERM or Ctrl-C
    #[command(after_help = "Example:\n  shardvol node run /var/lib/shardvol")]
    Run {
        folder: PathBuf,
        #[command(flatten)]
        watching: crate::node::watching::Watching,
    },
    Rescue(crate::node::rescue::Arguments),
}

#[derive(Subcommand)]
pub enum PeerCommand {
    /// Make a token with which one new node can join, within a day
    #[command(after_help = "Example:\n  shardvol peer token")]
    Token,
    /// Add a running node that was set up with such a token
    #[command(after_help = "Example:\n  shardvol peer probe node2")]
    Probe {
        #[arg(value_name = "HOST[:PORT]")]
        address: String,
    },
    /// Show the site's other nodes, and whether they answer
    #[command(after_help = "Example:\n  shardvol peer status --json")]
    Status,
    /// Take a node that has no bricks out of the site
    #[command(after_help = "Example:\n  shardvol peer detach node3")]
    Detach {
        #[arg(value_name = "HOST[:PORT]")]
        address: String,
        /// Do it although nodes are down
        #[arg(value_parser = ["force"])]
        force: Option<String>,
    },
    /// Name the rack or room of a node, so that replicas can be kept apart
    #[command(after_help = "Example:\n  shardvol peer label node1 failure-domain rack-a")]
    Label {
        #[arg(value_name = "HOST[:PORT]")]
        address: String,
        #[arg(value_parser = ["failure-domain", "failure_domain"])]
        key: String,
        /// Without it, the label is taken away
        name: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum PoolCommand {
    /// Show all of the site's nodes as a table
    #[command(after_help = "Example:\n  shardvol pool list")]
    List,
}

#[derive(Args)]
pub struct MountArguments {
    #[arg(value_name = "[HOST[,HOST]:/]VOL[@SNAP][/SUBDIR]")]
    pub volume: String,
    pub dir: PathBuf,
    /// ro, nosuid, nodev, noexec, sync, allow_other, config=FOLDER, log-file=PATH, log-level=LEVEL,
    /// backup-volfile-servers=HOST:HOST, direct-io-mode=enable|disable|auto, attribute-timeout=S, entry-timeout=S,
    /// multi-write-map=HEX, read-map=HEX, key-file=FILE, key-command=COMMAND
    #[arg(short = 'o', value_delimiter = ',')]
    pub options: Vec<String>,
    /// Stay until the volume is unmounted, and log to standard error
    #[arg(long, short)]
    pub foreground: bool,
    /// Only check the options, as `mount -f` does.
    #[arg(long, hide = true)]
    pub fake: bool,
    /// Set in the process that stays behind.
    #[arg(long, hide = true)]
    pub daemon: bool,
}

#[derive(Args)]
pub struct NbdArguments {
    #[arg(value_name = "[HOST[,HOST]:/]VOL/PATH")]
    pub file: String,
    /// Listen on a Unix socket
    #[arg(long, value_name = "PATH", conflicts_with = "listen")]
    pub socket: Option<PathBuf>,
    /// Listen on TCP; beyond loopback it needs TLS [default: 127.0.0.1:10809]
    #[arg(long, value_name = "HOST[:PORT]")]
    pub listen: Option<String>,
    /// Refuse writes, and take no lock on the file
    #[arg(long, short)]
    pub read_only: bool,
    /// Require TLS and client certificates, with ca-cert.pem, server-cert.pem and server-key.pem of this folder
    #[arg(long, value_name = "FOLDER")]
    pub tls_certificates: Option<PathBuf>,
}

#[derive(Args)]
pub struct DemoArguments {
    /// Where to keep everything; run again on it to resume [default: a folder that is removed at the end]
    pub dir: Option<PathBuf>,
    /// The primary's shard size [default: 64MB]
    #[arg(long, value_name = "SIZE")]
    pub shard_size: Option<String>,
    /// The secondary's nodes, and its replica count [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=7))]
    pub secondary_replica: Option<u16>,
    /// Run no session between the two sites
    #[arg(long)]
    pub no_georep: bool,
    /// Run this, then stop everything and exit with its status
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

/// Reads a token, with `-` from standard input, where no other user and no history sees it.
pub fn read_token(text: &str) -> Result<Token> {
    if text != "-" {
        return Ok(text.parse()?);
    }
    let mut bytes = Vec::new();
    std::io::stdin().take(MAX_TOKEN).read_to_end(&mut bytes).context("cannot read the token")?;
    anyhow::ensure!(!bytes.trim_ascii().is_empty(), "standard input holds no token");
    Ok(String::from_utf8_lossy(&bytes).parse()?)
}

/// The one of `known` that `word` is, or is the start of.
pub fn keyword<'a>(word: &str, known: &[&'a str], what: &str) -> Result<&'a str, Usage> {
    let starting: Vec<_> = known.iter().copied().filter(|known| known.starts_with(word)).collect();
    match (known.iter().find(|known| **known == word), &starting[..]) {
        (Some(found), _) | (None, [found]) => Ok(found),
        (None, []) => Err(unknown(word, known, what)),
        (None, several) => Err(Usage(format!("'{word}' could be {}", several.join(" or ")))),
    }
}

pub fn unknown(word: &str, known: &[&str], what: &str) -> Usage {
    let nearest = known.iter().min_by_key(|known| strsim::damerau_levenshtein(known, word)).unwrap_or(&"");
    Usage(format!("'{word}' is not {what}; did you mean {nearest}? The choices are {}", known.join(", ")))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_an_example_in_its_help() {
        Cli::command().debug_assert();
        let mut commands = vec![Cli::command()];
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.contains("Example:\n  shardvol "), "{}", command.get_name());
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
