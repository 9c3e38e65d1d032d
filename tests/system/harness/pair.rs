//! Two sites with a session between their volumes.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use super::{Site, assert_same_tree, nft, succeeds};

/// A primary and a secondary, both mounted.
pub struct Pair {
    pub primary: Site,
    pub secondary: Site,
    pub near: PathBuf,
    pub far: PathBuf,
}

impl Site {
    /// A command of the session from this site's `vol` to that of `other`.
    pub fn session_command(&self, other: &Self, words: &str) -> Command {
        self.command(&format!("volume geo-replication vol {}::vol {words}", other.nodes[0].link))
    }

    #[track_caller]
    pub fn session(&self, other: &Self, words: &str) -> String {
        succeeds(&mut self.session_command(other, words))
    }

    /// Creates a session with these words, and starts it. Returns what `create` prints.
    #[track_caller]
    pub fn replicate_to(&self, other: &Self, words: &str) -> String {
        let created =
            self.session(other, &format!("create {words} --token {}", other.run("volume geo-replication vol token")));
        self.session(other, "start");
        created
    }

    /// The status of its one session.
    pub fn status(&self) -> Value {
        self.json("volume geo-replication status")[0].take()
    }

    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{words} --json"))).unwrap()
    }

    pub fn bytes_sent(&self) -> usize {
        self.status()["bytes_sent"].as_u64().unwrap() as usize
    }

    /// Drops all that is sent to the link ports of these nodes. It needs `in_namespaces`.
    pub fn shut_links(&self, nodes: std::ops::Range<usize>) {
        for node in &self.nodes[nodes] {
            let port = node.link.rsplit(':').next().unwrap();
            nft(&format!(
                "add table ip link; add chain ip link in {{ type filter hook input priority 0; }}; add rule ip link in udp dport {port} drop"
            ));
        }
    }
}

impl Pair {
    /// A replica-3 primary and a single secondary, with a started session.
    pub fn new() -> Self {
        Self::of(Site::with_volume(3, 1), Site::with_volume(1, 1))
    }

    /// The same with one node at each site.
    pub fn small() -> Self {
        Self::of(Site::with_volume(1, 1), Site::with_volume(1, 1))
    }

    /// For a test that has a long form, and in its short one is not about replicas.
    pub fn sized() -> Self {
        if super::is_full_size() { Self::new() } else { Self::small() }
    }

    pub fn of(primary: Site, secondary: Site) -> Self {
        primary.replicate_to(&secondary, "");
        Self::mounted(primary, secondary)
    }

    /// It makes no session.
    pub fn mounted(primary: Site, secondary: Site) -> Self {
        Self { near: primary.mount(), far: secondary.mount(), primary, secondary }
    }

    /// The same sites, after they have swapped roles.
    pub fn reversed(self) -> Self {
        Self { primary: self.secondary, secondary: self.primary, near: self.far, far: self.near }
    }

    pub fn session_command(&self, words: &str) -> Command {
        self.primary.session_command(&self.secondary, words)
    }

    #[track_caller]
    pub fn session(&self, words: &str) -> String {
        succeeds(&mut self.session_command(words))
    }

    pub fn status(&self) -> Value {
        self.primary.status()
    }

    /// Waits for the session, and returns the bytes that it has sent so far.
    #[track_caller]
    pub fn sync(&self) -> usize {
        self.session("wait");
        self.primary.bytes_sent()
    }

    /// The bytes that travel for a change that falls within one cut.
    #[track_caller]
    pub fn cost_of(&self, change: impl FnOnce()) -> usize {
        let before = self.sync();
        self.session("pause");
        change();
        self.session("resume");
        self.sync() - before
    }

    #[track_caller]
    pub fn await_fault(&self, words: &str) {
        super::eventually(&format!("the session is faulty with '{words}'"), || {
            let status = self.status();
            status["status"] == "Faulty" && status["fault"].as_str().unwrap().contains(words)
        });
    }

    #[track_caller]
    pub fn assert_synced(&self) {
        self.session("wait");
        assert_same_tree(&self.near, &self.far);
    }
}
