//! Which release each process runs, and the rule by which a site's op-version may be raised.
//!
//! The first release knows none of these calls, and is known by that.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::sent::catalog::{CatalogError, Orders, Poll};
use crate::sent::georep::protocol::Question;
use crate::{OpVersion, SessionId};

/// A binary's version, and the op-versions that it supports. The older one is the lesser.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Release {
    pub highest: OpVersion,
    pub number: [u16; 3],
    pub lowest: OpVersion,
}

const fn number(digits: &str) -> u16 {
    match u16::from_str_radix(digits, 10) {
        Ok(number) => number,
        Err(_) => panic!("each part of the version fits 16 bits"),
    }
}

impl Release {
    pub const FIRST: Self = Self { number: [0, 1, 0], lowest: OpVersion::FIRST, highest: OpVersion::FIRST };
    pub const THIS: Self = Self {
        number: [
            number(env!("CARGO_PKG_VERSION_MAJOR")),
            number(env!("CARGO_PKG_VERSION_MINOR")),
            number(env!("CARGO_PKG_VERSION_PATCH")),
        ],
        lowest: OpVersion::FIRST,
        highest: OpVersion::LATEST,
    };

    pub fn supports(self, op_version: OpVersion) -> bool {
        (self.lowest..=self.highest).contains(&op_version)
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [major, minor, patch] = self.number;
        write!(f, "{major}.{minor}.{patch}")
    }
}

/// Asks any node about itself.
#[derive(Serialize, Deserialize)]
pub struct GetRelease;

/// A client's [`Poll`], with its release.
#[derive(Serialize, Deserialize)]
pub struct PollAs {
    pub poll: Poll,
    pub release: Release,
}

/// Has the leader ask all that its site works with.
#[derive(Serialize, Deserialize)]
pub struct ListReleases;

/// Has the leader ask them again, and raise the op-version if they allow it. Repeating it is harmless.
#[derive(Serialize, Deserialize)]
pub struct RaiseSite {
    pub to: OpVersion,
}

/// Has a node put [`GetSiteRelease`] to the other end of a session.
#[derive(Serialize, Deserialize)]
pub struct AskOtherSite {
    pub session: SessionId,
    pub patience: Duration,
}

/// Asks about a whole site, which waits this long for each of its nodes.
#[derive(Serialize, Deserialize)]
pub struct GetSiteRelease {
    pub session: SessionId,
    pub patience: Duration,
}

impl Question for GetSiteRelease {
    fn session(&self) -> SessionId {
        self.session
    }
}

crate::calls! { CatalogError;
    GetRelease => Release, 3;
    PollAs => Orders, 3;
    ListReleases => Releases, 15;
    RaiseSite => Result<(), Refusal>, 30;
    AskOtherSite => Option<SiteRelease>, 15;
    GetSiteRelease => SiteRelease, 5;
}

/// What a site tells the other end of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SiteRelease {
    pub op_version: OpVersion,
    /// The oldest that its nodes run, if all of them have said.
    pub release: Option<Release>,
}

impl SiteRelease {
    pub const FIRST: Self = Self { op_version: OpVersion::FIRST, release: Some(Release::FIRST) };
}

/// One that must support an op-version before the site is raised to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party {
    pub kind: PartyKind,
    /// As `status` has it: a node's name, a client's `HOST:PID`, or the other end of a session.
    pub name: String,
    /// Nothing, if it has not said.
    pub release: Option<Release>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PartyKind {
    Node,
    Client { volume: String },
    Site { op_version: Option<OpVersion> },
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            PartyKind::Node => write!(f, "node {}", self.name),
            PartyKind::Client { volume } => write!(f, "client {} of volume {volume}", self.name),
            PartyKind::Site { .. } => write!(f, "the site of {}", self.name),
        }
    }
}

impl Party {
    /// Why it stands in the way, and what to do.
    fn objection(&self) -> String {
        match (&self.kind, self.release) {
            (kind, Some(release)) => {
                let step = match kind {
                    PartyKind::Node => "upgrade it",
                    PartyKind::Client { .. } => "upgrade it, or end it",
                    PartyKind::Site { .. } => "upgrade all its nodes",
                };
                format!("{self} runs {release}, which supports op-versions up to {}; {step}", release.highest)
            }
            (PartyKind::Node, None) => format!("{self} does not answer; start it, or detach it"),
            (PartyKind::Client { .. }, None) => format!("{self} is out of touch; wait until it returns or expires"),
            (PartyKind::Site { op_version: Some(_) }, None) => {
                format!("a node of {self} does not answer; start it, or detach it there")
            }
            (PartyKind::Site { op_version: None }, None) => {
                format!("{self} does not answer; bring it back, or delete the session if it is gone for good")
            }
        }
    }
}

/// A site's op-version, and who runs what.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Releases {
    /// Nothing, with no leader.
    pub op_version: Option<OpVersion>,
    pub parties: Vec<Party>,
    /// Whether clients and other sites are among them. It takes a leader, and not one of the first release.
    pub has_all_parties: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error(
        "the site is at op-version {now}, which can never be lowered: its nodes have stored what older releases cannot read"
    )]
    Lower { now: OpVersion },
    #[error(
        "the op-version cannot be raised to {to} yet:{}",
        parties.iter().map(|party| format!("\n  {}", party.objection())).collect::<String>()
    )]
    Held { to: OpVersion, parties: Vec<Party> },
}

impl Releases {
    pub fn of_node(&self, name: &str) -> Option<Release> {
        self.parties.iter().find(|party| party.kind == PartyKind::Node && party.name == name)?.release
    }

    /// Those that are not known to support an op-version.
    pub fn lacking(&self, op_version: OpVersion) -> impl Iterator<Item = &Party> {
        self.parties.iter().filter(move |party| !party.release.is_some_and(|release| release.supports(op_version)))
    }

    /// The highest op-version that the site could have now.
    pub fn max_op_version(&self) -> Option<OpVersion> {
        let now = self.op_version?;
        let highest = self.parties.iter().map(|party| party.release.map_or(now, |release| release.highest));
        Some(highest.min().map_or(now, |highest| highest.max(now)))
    }

    /// The op-version above the site's that its newest node supports, if there is one.
    pub fn goal(&self) -> Option<OpVersion> {
        let nodes = self.parties.iter().filter(|party| party.kind == PartyKind::Node);
        let highest = nodes.filter_map(|party| party.release).max()?.highest;
        (highest > self.op_version?).then_some(highest)
    }

    /// Whether the op-version can be set to `to`. It can always stay as it is.
    pub fn check(&self, to: OpVersion) -> Result<(), Refusal> {
        let parties = Vec::from_iter(self.lacking(to).cloned());
        match self.op_version {
            Some(now) if to < now => Err(Refusal::Lower { now }),
            Some(now) if to == now => Ok(()),
            _ if parties.is_empty() => Ok(()),
            _ => Err(Refusal::Held { to, parties }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Release = Release { number: [0, 2, 0], lowest: OpVersion::FIRST, highest: OpVersion::SECOND };

    fn site(op_version: u32, releases: [Option<Release>; 3]) -> Releases {
        let client = PartyKind::Client { volume: "images".to_owned() };
        let parties =
            [(PartyKind::Node, "node1"), (client, "host:7"), (PartyKind::Site { op_version: None }, "far::b")];
        let party = |((kind, name), release): ((_, &str), _)| Party { kind, name: name.to_owned(), release };
        Releases {
            op_version: Some(OpVersion(op_version)),
            parties: parties.into_iter().zip(releases).map(party).collect(),
            has_all_parties: true,
        }
    }

    #[test]
    fn anyone_who_is_old_or_silent_holds_a_raise_up_and_is_named() {
        let names = ["node node1", "client host:7 of volume images", "the site of far::b"];
        for at in 0..names.len() {
            for release in [None, Some(Release::FIRST)] {
                let mut releases = [Some(SECOND); 3];
                releases[at] = release;
                let site = site(1, releases);
                let refusal = site.check(OpVersion::SECOND).unwrap_err().to_string();
                assert_eq!(names.map(|name| refusal.contains(name)), [0, 1, 2].map(|other| other == at), "{refusal}");
                assert_eq!(refusal.contains("runs 0.1.0"), release.is_some());
                assert_eq!((site.max_op_version(), site.check(OpVersion::FIRST)), (Some(OpVersion::FIRST), Ok(())));
            }
        }
    }

    #[test]
    fn the_op_version_rises_as_far_as_all_support_and_never_falls() {
        let ready = site(1, [Some(SECOND); 3]);
        assert_eq!([ready.max_op_version(), ready.goal()], [Some(OpVersion::SECOND); 2]);
        assert_eq!([0, 1, 2, 3].map(|to| ready.check(OpVersion(to)).is_ok()), [false, true, true, false]);

        let raised = site(2, [Some(SECOND), Some(Release::FIRST), None]);
        assert_eq!([raised.max_op_version(), raised.goal()], [Some(OpVersion::SECOND), None]);
        assert_eq!(raised.check(OpVersion::SECOND), Ok(()));
        assert_eq!(raised.check(OpVersion::FIRST), Err(Refusal::Lower { now: OpVersion::SECOND }));
    }
}
