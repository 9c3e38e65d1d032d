//! The grammar and help of `snapshot`. The words follow Gluster's.

use std::time::Duration;

use clap::Subcommand;
use shardvol_format::settings::parse_duration;

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Keep a volume as it is at this instant; mount it as VOL@SNAP
    #[command(override_usage = "shardvol snapshot create SNAP VOL [no-timestamp] [description TEXT]")]
    #[command(after_help = "Example:\n  shardvol snapshot create before-upgrade images no-timestamp")]
    Create {
        /// The time is added to it, unless you say `no-timestamp`
        #[arg(value_name = "SNAP")]
        name: String,
        #[arg(value_name = "VOL")]
        volume: String,
        #[arg(hide = true)]
        words: Vec<String>,
    },
    /// Name the snapshots of one volume, or of all, oldest first
    #[command(after_help = "Example:\n  shardvol snapshot list images")]
    List {
        #[arg(value_name = "VOL")]
        volume: Option<String>,
    },
    /// Describe snapshots
    #[command(override_usage = "shardvol snapshot info [[VOL@]SNAP | volume VOL]")]
    #[command(after_help = "Example:\n  shardvol snapshot info volume images")]
    Info {
        #[arg(hide = true)]
        words: Vec<String>,
    },
    /// Put a stopped volume back to a snapshot; its present state becomes another
    #[command(after_help = "Example:\n  shardvol snapshot restore before-upgrade")]
    Restore {
        #[arg(value_name = "[VOL@]SNAP")]
        name: String,
    },
    /// Make a writable volume from a snapshot, on the same bricks
    #[command(after_help = "Example:\n  shardvol snapshot clone trial before-upgrade")]
    Clone {
        #[arg(value_name = "NEWVOL")]
        clone: String,
        #[arg(value_name = "[VOL@]SNAP")]
        snapshot: String,
    },
    /// Delete snapshots, here and at the secondaries
    #[command(override_usage = "shardvol snapshot delete [VOL@]SNAP | all | volume VOL")]
    #[command(after_help = "Example:\n  shardvol snapshot delete before-upgrade")]
    Delete {
        #[arg(required = true, hide = true)]
        words: Vec<String>,
    },
    /// For Gluster's scripts: a snapshot is always active
    #[command(after_help = "Example:\n  shardvol snapshot activate before-upgrade")]
    Activate {
        #[arg(value_name = "[VOL@]SNAP")]
        name: String,
        #[arg(value_parser = ["force"], hide = true)]
        _force: Option<String>,
    },
    /// Take snapshots at intervals
    #[command(subcommand, after_help = "Example:\n  shardvol snapshot schedule list")]
    Schedule(ScheduleCommand),
}

#[derive(Subcommand)]
pub enum ScheduleCommand {
    /// Add a schedule, or change one
    #[command(
        after_help = "Example:\n  shardvol snapshot schedule add hourly images --every 1h --keep 24 --before freeze --after thaw"
    )]
    Add {
        name: String,
        #[arg(value_name = "VOL")]
        volume: String,
        /// A time such as 15m, 1h or 1d
        #[arg(long, value_name = "TIME", value_parser = period)]
        every: Duration,
        /// How many of its snapshots stay
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=500))]
        keep: u16,
        /// A program in each node's `hooks` folder. If it fails, no snapshot is taken
        #[arg(long, value_name = "HOOK")]
        before: Option<String>,
        /// Another, which runs whatever has happened
        #[arg(long, value_name = "HOOK")]
        after: Option<String>,
    },
    /// Show the schedules, and how each last went
    #[command(after_help = "Example:\n  shardvol snapshot schedule list images")]
    List {
        #[arg(value_name = "VOL")]
        volume: Option<String>,
    },
    /// End a schedule; its snapshots stay
    #[command(after_help = "Example:\n  shardvol snapshot schedule delete hourly images")]
    Delete {
        name: String,
        #[arg(value_name = "VOL")]
        volume: String,
    },
}

fn period(text: &str) -> Result<Duration, &'static str> {
    parse_duration(text)
        .filter(|time| time.as_secs() > 0 && time.subsec_nanos() == 0)
        .ok_or("write whole seconds or more, as in 90s, 15m, 1h or 1d")
}
