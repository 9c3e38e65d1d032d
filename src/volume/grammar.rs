//! The grammar and help of `volume`. The words follow Gluster's.

use clap::{Args, Subcommand, ValueEnum};

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Create a volume; each N bricks in a row are one set, which replicates or erasure-codes its shards
    #[command(
        override_usage = "shardvol volume create VOL [replica N] [disperse N redundancy M] HOST[:PORT]:/PATH... [force]"
    )]
    #[command(after_help = "Example:\n  shardvol volume create images replica 3 node{1,2,3}:/bricks/images\n  \
        shardvol volume create archive disperse 6 redundancy 2 node{1..6}:/bricks/archive")]
    Create {
        #[arg(value_name = "VOL")]
        name: String,
        /// The counts and the bricks. `force` allows two bricks of a set on one node
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Let clients use a volume
    #[command(after_help = "Example:\n  shardvol volume start images")]
    Start {
        #[arg(value_name = "VOL")]
        name: String,
        /// Succeed even if it is started already
        #[arg(value_parser = ["force"])]
        force: Option<String>,
    },
    /// Have all clients commit and let go of a volume; their calls fail until it is started again
    #[command(after_help = "Example:\n  shardvol volume stop images")]
    Stop {
        #[arg(value_name = "VOL")]
        name: String,
        /// Succeed even if it is stopped already
        #[arg(value_parser = ["force"])]
        force: Option<String>,
    },
    /// Forget a stopped volume; its bricks' folders stay, for you to remove
    #[command(after_help = "Example:\n  shardvol volume delete images")]
    Delete {
        #[arg(value_name = "VOL")]
        name: String,
    },
    /// Make a secondary writable
    #[command(after_help = "Example:\n  shardvol volume promote backup force")]
    Promote {
        #[arg(value_name = "VOL")]
        name: String,
        /// Do it at the last whole cut, without the primary. Otherwise it is a switchover, which loses nothing
        #[arg(value_parser = ["force"])]
        force: Option<String>,
    },
    /// Make and start a writable clone of a secondary, while replication goes on
    #[command(after_help = "Example:\n  shardvol volume drill backup rehearsal")]
    Drill {
        #[arg(value_name = "VOL")]
        name: String,
        #[arg(value_name = "NEWVOL")]
        clone: String,
    },
    /// Show the layout and options of one volume, or of all
    #[command(after_help = "Example:\n  shardvol volume info images")]
    Info {
        #[arg(value_name = "VOL")]
        name: Option<String>,
    },
    /// Name the volumes
    #[command(after_help = "Example:\n  shardvol volume list")]
    List,
    /// Set options: all of them, or none if one is wrong
    #[command(override_usage = "shardvol volume set VOL KEY VALUE [KEY VALUE]...\n       \
        shardvol volume set VOL group virt\n       \
        shardvol volume set all cluster.op-version N\n       \
        shardvol volume set help")]
    #[command(after_help = "Example:\n  shardvol volume set images features.shard-block-size 16MB")]
    Set {
        #[arg(value_name = "VOL")]
        name: String,
        #[arg(hide = true, allow_negative_numbers = true)]
        words: Vec<String>,
    },
    /// Show the value in force of one option, or of all
    #[command(after_help = "Example:\n  shardvol volume get images all\n  shardvol volume get all cluster.op-version")]
    Get {
        #[arg(value_name = "VOL")]
        name: String,
        #[arg(value_name = "KEY|all")]
        key: String,
    },
    /// Give one option its default again, or all
    #[command(override_usage = "shardvol volume reset VOL [KEY] [force]")]
    #[command(after_help = "Example:\n  shardvol volume reset images network.ping-timeout")]
    Reset {
        #[arg(value_name = "VOL")]
        name: String,
        #[arg(hide = true)]
        words: Vec<String>,
    },
    /// Show which bricks are online, how full they are, and who uses them
    #[command(override_usage = "shardvol volume status [VOL | all] [detail | clients | tasks | jobs]")]
    #[command(after_help = "Example:\n  shardvol volume status images detail\n  shardvol volume status images jobs")]
    Status {
        #[arg(value_name = "VOL")]
        name: Option<String>,
        view: Option<View>,
    },
    /// Encrypt a new volume, or change the master key of one
    #[command(
        override_usage = "shardvol volume encryption VOL enable server-keys | enable client-keys | rotate | status"
    )]
    #[command(after_help = "Example:\n  shardvol volume encryption images enable client-keys --key-file images.key")]
    Encryption(Spoken),
    /// See what each brick lacks; with `full`, have them all check that they hold their shards
    #[command(
        override_usage = "shardvol volume heal VOL [full | info [summary | split-brain] | statistics heal-count]"
    )]
    #[command(after_help = "Example:\n  shardvol volume heal images info summary")]
    Heal {
        #[arg(value_name = "VOL")]
        name: String,
        #[arg(hide = true)]
        words: Vec<String>,
    },
    /// Control the scrub, which reads all data and repairs what has rotted
    #[command(override_usage = "shardvol volume bitrot VOL scrub ondemand | status | pause | resume\n       \
        shardvol volume bitrot VOL scrub-throttle lazy | normal | aggressive\n       \
        shardvol volume bitrot VOL scrub-frequency hourly | daily | weekly | biweekly | monthly\n       \
        shardvol volume bitrot VOL enable | disable")]
    #[command(after_help = "Example:\n  shardvol volume bitrot images scrub ondemand")]
    Bitrot(Spoken),
    /// Limit the bytes and the files that a volume or a directory holds
    #[command(override_usage = "shardvol volume quota VOL enable | disable\n       \
        shardvol volume quota VOL limit-usage PATH SIZE [SOFT%] | limit-objects PATH N [SOFT%]\n       \
        shardvol volume quota VOL list [PATH]... | list-objects [PATH]...\n       \
        shardvol volume quota VOL remove PATH | remove-objects PATH")]
    #[command(after_help = "A PATH starts at the volume's root, so / is the whole volume.\n\n\
        Example:\n  shardvol volume quota images limit-usage /tenants/blue 500GB")]
    Quota(Spoken),
    /// Give a brick whose disk was replaced its empty folder, to be filled from the other replicas
    #[command(override_usage = "shardvol volume reset-brick VOL HOST:/PATH [HOST:/PATH] commit [force]")]
    #[command(after_help = "Example:\n  shardvol volume reset-brick images node2:/bricks/images commit")]
    ResetBrick(Spoken),
    /// Add sets to the volume or to one of its pools or, with a higher count, more bricks to each set
    #[command(override_usage = "shardvol volume add-brick VOL [replica N] HOST:/PATH... [force]\n       \
        shardvol volume add-brick VOL pool NAME [replica N] [disperse N redundancy M] HOST:/PATH... [force]")]
    #[command(after_help = "Example:\n  shardvol volume add-brick images node{4,5,6}:/bricks/images")]
    AddBrick(Spoken),
    /// Move the shards off whole replica sets and remove them, or lower the replica count
    #[command(
        override_usage = "shardvol volume remove-brick VOL HOST:/PATH... start | status | stop | commit\n       \
        shardvol volume remove-brick VOL [replica N] HOST:/PATH... force"
    )]
    #[command(after_help = "Example:\n  shardvol volume remove-brick images node{4,5,6}:/bricks/images start")]
    RemoveBrick(Spoken),
    /// Put a new brick in the place of one that is dead or alive, and fill it
    #[command(override_usage = "shardvol volume replace-brick VOL OLD_HOST:/PATH NEW_HOST:/PATH commit force")]
    #[command(
        after_help = "Example:\n  shardvol volume replace-brick images node3:/bricks/images node4:/bricks/images commit force"
    )]
    ReplaceBrick(Spoken),
    /// Move shards until each replica set has its share
    #[command(override_usage = "shardvol volume rebalance VOL start [force] | status | stop | fix-layout start")]
    #[command(after_help = "Example:\n  shardvol volume rebalance images start")]
    Rebalance(Spoken),
    /// Name groups of sets, and say which one a directory's files lie in, and with what redundancy
    #[command(override_usage = "shardvol volume pool VOL list\n       \
        shardvol volume pool VOL assign NAME HOST:/PATH...\n       \
        shardvol volume pool VOL set DIR [pool NAME] [replica N] [disperse N redundancy M]\n       \
        shardvol volume pool VOL unset DIR\n       \
        shardvol volume pool VOL get PATH")]
    #[command(after_help = "Example:\n  shardvol volume pool images set /backups pool archive")]
    Pool(Spoken),
    /// Say where a brick's changelog is, or move it to a folder on a faster disk
    #[command(override_usage = "shardvol volume changelog VOL HOST:/PATH [/FOLDER | default]")]
    #[command(after_help = "Example:\n  shardvol volume changelog images node1:/bricks/images /flash/changelogs")]
    Changelog(Spoken),
    /// Replicate a volume to another site
    #[command(override_usage = "shardvol volume geo-replication VOL token [--as-primary]\n       \
        shardvol volume geo-replication VOL HOST[:PORT]::VOL create [force] --token TOKEN [--as-secondary]\n       \
        shardvol volume geo-replication VOL [HOST[:PORT]::VOL] start | stop | pause | resume | delete\n       \
        shardvol volume geo-replication VOL [HOST[:PORT]::VOL] config [KEY [VALUE] | '!KEY']\n       \
        shardvol volume geo-replication VOL [HOST[:PORT]::VOL] wait [--timeout S] | verify [--repair]\n       \
        shardvol volume geo-replication VOL [HOST[:PORT]::VOL] switchover | failback [--keep-old]\n       \
        shardvol volume geo-replication [VOL [HOST[:PORT]::VOL]] status [detail]")]
    #[command(
        after_help = "Run `token` at the secondary; `status`, `switchover` and `failback` at either site; and the \
        others at the primary.\nHOST::VOL may be left out if the volume has one session.\n\n\
        Example:\n  shardvol volume geo-replication images far1::backup status"
    )]
    GeoReplication(SessionArguments),
}

// The arguments of a command that reads its own words.
#[derive(Args)]
pub struct Spoken {
    #[arg(value_name = "VOL")]
    pub name: String,
    #[arg(required = true, hide = true)]
    pub words: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum View {
    /// Each brick's disk, and what it lacks
    Detail,
    /// The mounts and programs that use the volume
    Clients,
    /// A rebalance or a removal of bricks
    Tasks,
    /// The background jobs of all nodes, and what holds any of them up
    Jobs,
}

#[derive(Args)]
pub struct SessionArguments {
    #[arg(required = true, hide = true)]
    pub words: Vec<String>,
    /// For `create`: the token that the other site made, or - for standard input [default: $SHARDVOL_TOKEN]
    #[arg(long)]
    pub token: Option<String>,
    /// For `wait`: fail after this many seconds
    #[arg(long, value_name = "S")]
    pub timeout: Option<f64>,
    /// For `token`: this volume will be the primary, because the secondary's site cannot be dialled
    #[arg(long, alias = "as-master")]
    pub as_primary: bool,
    /// For `create`, with such a token: this volume will be the secondary
    #[arg(long, alias = "as-slave")]
    pub as_secondary: bool,
    /// For `verify`: send what differs anew
    #[arg(long)]
    pub repair: bool,
    /// For `failback`: the old primary stays the primary, and the promoted volume is overwritten
    #[arg(long)]
    pub keep_old: bool,
}
