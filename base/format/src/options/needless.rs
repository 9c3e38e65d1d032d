//! Gluster's volume options that change nothing here. A value is taken only if ignoring it is safe.
//!
//! These lists are those of op-version 1, and never change. One more such option is a row in `known.rs`.

use super::parse_bool;

/// Far longer than any value of these options.
const MAX_VALUE: usize = 255;

/// They tune machinery that shardvol does not have, or ask for what holds in any case.
#[rustfmt::skip]
const IGNORED: &[&str] = &[
    "changelog.changelog", "changelog.fsync-interval", "changelog.rollover-time", "client.event-threads",
    "client.keepalive-count", "client.keepalive-interval", "client.keepalive-time", "client.ssl",
    "client.strict-locks", "client.tcp-user-timeout", "cluster.background-self-heal-count", "cluster.brick-multiplex",
    "cluster.choose-local", "cluster.consistent-metadata", "cluster.data-self-heal",
    "cluster.data-self-heal-algorithm", "cluster.eager-lock", "cluster.ensure-durability", "cluster.entry-self-heal",
    "cluster.favorite-child-policy", "cluster.granular-entry-heal", "cluster.heal-timeout", "cluster.locking-scheme",
    "cluster.lookup-optimize", "cluster.lookup-unhashed", "cluster.metadata-self-heal", "cluster.op-version",
    "cluster.read-hash-mode", "cluster.readdir-optimize", "cluster.rebal-throttle", "cluster.self-heal-window-size",
    "cluster.server-quorum-ratio", "cluster.server-quorum-type", "cluster.shd-wait-qlength",
    "diagnostics.brick-log-level", "diagnostics.client-log-level", "diagnostics.count-fop-hits",
    "diagnostics.latency-measurement", "disperse.background-heals", "disperse.eager-lock", "disperse.other-eager-lock",
    "disperse.read-policy", "disperse.shd-max-threads", "disperse.stripe-cache",
    "features.cache-invalidation", "features.cache-invalidation-timeout",
    "features.ctime", "features.shard-deletion-rate", "features.shard-lru-limit", "geo-replication.ignore-pid-check",
    "geo-replication.indexing", "network.frame-timeout", "network.inode-lru-limit", "network.remote-dio",
    "performance.cache-invalidation", "performance.cache-max-file-size", "performance.cache-refresh-timeout",
    "performance.cache-samba-metadata", "performance.cache-size", "performance.client-io-threads",
    "performance.high-prio-threads", "performance.io-cache", "performance.io-thread-count",
    "performance.least-prio-threads", "performance.low-prio-threads", "performance.md-cache-timeout",
    "performance.nl-cache", "performance.nl-cache-timeout", "performance.normal-prio-threads",
    "performance.open-behind", "performance.parallel-readdir", "performance.quick-read",
    "performance.read-after-open", "performance.read-ahead", "performance.readdir-ahead", "performance.stat-prefetch",
    "server.allow-insecure", "server.event-threads", "server.keepalive-count", "server.keepalive-interval",
    "server.keepalive-time", "server.outstanding-rpc-limit", "server.ssl", "server.tcp-user-timeout",
    "storage.fips-mode-rchecksum", "storage.health-check-interval", "storage.linux-aio", "storage.linux-io_uring",
    "transport.address-family", "transport.listen-backlog",
];

const CERTIFICATES: &str = "certificates say who may connect; see `shardvol access --help`";
const NO_SQUASH: &str = "clients' user ids are taken as they are";
const NO_NFS: &str = "there is no NFS server";
const NO_SMB: &str = "volumes are not exported to Samba";
const NO_WORM: &str = "files cannot be made write-once; snapshots keep old states";

/// Each has one value that holds here. Whoever sets another would count on something that is not so.
const FIXED: &[(&str, &str, &str)] = &[
    ("auth.allow", "*", CERTIFICATES),
    ("auth.reject", "none", CERTIFICATES),
    ("auth.ssl-allow", "*", CERTIFICATES),
    ("cluster.self-heal-daemon", "on", "heal always runs"),
    ("features.bitrot", "on", "every block has a checksum; `features.scrub off` pauses the scrub"),
    ("features.quota-deem-statfs", "on", "`df` always shows a quota"),
    ("features.trash", "off", "there is no trash; snapshots undo deletions"),
    ("features.uss", "off", "there is no .snaps directory; mount VOL@SNAP"),
    ("features.worm", "off", NO_WORM),
    ("features.worm-file-level", "off", NO_WORM),
    ("ganesha.enable", "off", NO_NFS),
    ("nfs.disable", "on", NO_NFS),
    ("performance.write-behind", "on", "to wait for each write, set performance.strict-o-direct or mount with `sync`"),
    ("server.all-squash", "off", NO_SQUASH),
    ("server.root-squash", "off", NO_SQUASH),
    ("user.cifs", "off", NO_SMB),
    ("user.smb", "off", NO_SMB),
];

/// They can be read, and only a command changes them.
pub(super) const QUOTA: [&str; 2] = ["features.quota", "features.inode-quota"];

pub(super) fn keys() -> impl Iterator<Item = &'static str> {
    IGNORED.iter().copied().chain(FIXED.iter().map(|(key, ..)| *key)).chain(QUOTA)
}

pub(super) fn fixed(key: &str) -> Option<&'static str> {
    FIXED.iter().find(|(name, ..)| *name == key).map(|(_, only, _)| *only)
}

/// Whether the option can take this value, and what it takes.
pub(super) fn check(key: &str, value: &str) -> (bool, String) {
    match FIXED.iter().find(|(name, ..)| *name == key) {
        Some((_, only, why)) => {
            let is_same = parse_bool(only).map_or(only.eq_ignore_ascii_case(value), |on| parse_bool(value) == Some(on));
            (is_same, format!("only {only}: {why}"))
        }
        None if QUOTA.contains(&key) => (false, "none: run `shardvol volume quota VOL enable` or `disable`".to_owned()),
        None => (value.len() <= MAX_VALUE && !value.contains(char::is_control), "one short line".to_owned()),
    }
}
