//! The words and the help of the commands on `blob://` URLs.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::url::Url;

const URL: &str = "blob://[HOST]/VOL/PATH";

#[derive(Subcommand)]
pub enum BlobCommand {
    /// Copy files into a volume, with no mount; each appears whole or not at all
    #[command(after_help = "Example:\n  shardvol put disk.qcow2 blob:///images/disk.qcow2")]
    Put {
        /// Local files, or - for standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        #[arg(value_name = URL)]
        url: Url,
        /// Copy directories; a new one appears whole or not at all
        #[arg(long, short, short_alias = 'R')]
        recursive: bool,
        #[command(flatten)]
        write: WriteOptions,
    },
    /// Copy a file out of a volume, with no mount; it fails if the file changes meanwhile
    #[command(after_help = "Example:\n  shardvol get blob:///images/disk.qcow2 disk.qcow2")]
    Get {
        #[arg(value_name = URL)]
        url: Url,
        /// A local file or directory, or - for standard output
        #[arg(default_value = ".")]
        file: PathBuf,
        /// Copy a directory
        #[arg(long, short, short_alias = 'R')]
        recursive: bool,
        #[command(flatten)]
        read: ReadOptions,
    },
    /// Write a volume's files to standard output, even while they grow
    #[command(after_help = "Example:\n  shardvol cat --any-replica blob:///logs/app.log | grep error")]
    Cat {
        #[arg(required = true, value_name = URL)]
        urls: Vec<Url>,
        #[command(flatten)]
        read: ReadOptions,
    },
    /// Add to the end of a volume's file, or create it; the lines of several writers stay whole
    #[command(allow_missing_positional = true)]
    #[command(after_help = "Example:\n  shardvol append today.log blob:///logs/app.log\n  \
        journalctl -f | shardvol append --lazy --tolerate 1 blob:///logs/journal")]
    Append {
        /// A local file, or - for standard input
        #[arg(default_value = "-")]
        file: PathBuf,
        #[arg(value_name = URL)]
        url: Url,
        /// Go on once enough bricks hold the lines, and commit them within about a second
        #[arg(long)]
        lazy: bool,
        #[command(flatten)]
        write: WriteOptions,
    },
    /// List a volume's directory
    #[command(after_help = "Example:\n  shardvol ls -l blob:///images")]
    Ls {
        #[arg(value_name = URL)]
        url: Url,
        /// Show modes, owners, sizes and times
        #[arg(long, short)]
        long: bool,
        /// List all that is below it
        #[arg(long, short, short_alias = 'R')]
        recursive: bool,
        #[command(flatten)]
        read: ReadOptions,
    },
    /// Show what is known of a volume's file or directory
    #[command(after_help = "Example:\n  shardvol stat blob:///images/disk.qcow2 --json")]
    Stat {
        #[arg(value_name = URL)]
        url: Url,
        #[command(flatten)]
        read: ReadOptions,
    },
    /// Remove files from a volume
    #[command(after_help = "Example:\n  shardvol rm -r blob:///images/old")]
    Rm {
        #[arg(required = true, value_name = URL)]
        urls: Vec<Url>,
        /// Remove directories with all that is below them; it asks first
        #[arg(long, short, short_alias = 'R')]
        recursive: bool,
    },
    /// Rename a file or directory in one step; between volumes, copy it and then remove it
    #[command(after_help = "Example:\n  shardvol mv blob:///images/new.qcow2 blob:///images/disk.qcow2")]
    Mv {
        #[arg(value_name = URL)]
        from: Url,
        #[arg(value_name = URL)]
        to: Url,
        #[command(flatten)]
        write: WriteOptions,
    },
    /// Copy a file; within a volume that is an instant snapshot, even while it is being written
    #[command(after_help = "Example:\n  shardvol cp blob:///images/base.qcow2 blob:///images/vm1.qcow2")]
    Cp {
        #[arg(value_name = URL)]
        from: Url,
        #[arg(value_name = URL)]
        to: Url,
        /// Copy a directory; each file is of its own instant
        #[arg(long, short, short_alias = 'R')]
        recursive: bool,
        #[command(flatten)]
        write: WriteOptions,
    },
}

#[derive(Args, Clone, Copy)]
pub struct WriteOptions {
    /// Create the target's missing directories
    #[arg(long, short)]
    pub parents: bool,
    /// How many bricks may fail, with no help from this command, once data counts as written
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    pub tolerate: u8,
    /// The least number of bricks that commit the data [default: a majority, which always does]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    pub copies: Option<u8>,
}

#[derive(Args, Clone, Copy)]
pub struct ReadOptions {
    /// Take the catalog's version from any replica: no writer is disturbed, and its last seconds are not seen
    #[arg(long)]
    pub any_replica: bool,
}
