//! Who may propose each command, and what it does that others must see to.
//!
//! `Command::declaration` states both, once. It has no wildcard arm, so a new command does not compile until it is
//! there. All else in this file is a view of it.

use super::*;
use crate::stored::caller::Right;
use crate::{ClientId, Gfid, SessionId, VolumeId};

/// What a client must have for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need<'a> {
    Volume(VolumeId, Right),
    /// The right to read the volume of this name, or the one that this snapshot is of.
    Named(&'a str),
    /// The right to read what this client is attached to.
    Client(ClientId),
}

/// The quotas that a command may add to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Growth {
    pub volume: VolumeId,
    /// It adds to the directories in which these inodes count, and to all above them.
    pub gfids: [Option<Gfid>; 2],
    /// It makes an inode, for which there must be room to write a block.
    pub creates: bool,
}

/// A volume that a command makes unwritable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stilled<'a> {
    Named(&'a str),
    /// The primary of this session, if it may become a secondary.
    PrimaryOf(SessionId),
}

/// Who may propose a command. The site's nodes may propose any.
enum Proposers<'a> {
    NodesAlone,
    Admins,
    /// Administrators, and the clients that have this.
    Clients(Need<'a>),
    /// The other end of this session.
    PeerOf(SessionId),
}

/// What must be seen to before or after a command's handler.
enum Effect<'a> {
    /// Its handler does all.
    Contained,
    /// It changes a volume's names or attributes, with no lease to keep others from caching them.
    ChangesNames(VolumeId),
    /// The same, and it may pass a quota.
    AddsName(Growth),
    /// It may pass a quota with blocks that no writer has claimed room for.
    AddsClones(Growth),
    /// The volume's writers must close their files first.
    Stills(Stilled<'a>),
    /// The volume's clients must hear of it, since they claim room only under quotas.
    SwitchesQuotas(VolumeId),
}

impl Command {
    #[deny(clippy::wildcard_enum_match_arm)]
    fn declaration(&self) -> (Proposers<'_>, Effect<'_>) {
        use Effect::*;
        use Proposers::*;
        let writers_of = |volume| Clients(Need::Volume(volume, Right::Write));
        match self {
            // Nodes and trust
            Self::AddNode(_) | Self::RemoveNode(_) => (NodesAlone, Contained),
            Self::LabelNode(_) => (Admins, Contained),
            Self::RaiseOpVersion(_) | Self::AddChecksums(_) => (NodesAlone, Contained),
            Self::ChangeTrust(ChangeTrust { change }) => match change {
                TrustChange::Revoke { .. } => (Admins, Contained),
                TrustChange::Invite { .. }
                | TrustChange::Enrol { .. }
                | TrustChange::Admit { .. }
                | TrustChange::Record { .. }
                | TrustChange::Extend { .. } => (NodesAlone, Contained),
            },

            // Volumes and their bricks
            Self::CreateVolume(_)
            | Self::StartVolume(_)
            | Self::DeleteVolume(_)
            | Self::Advance(_)
            | Self::SetOptions(_)
            | Self::SetEncryption(_)
            | Self::Inspect(_) => (Admins, Contained),
            Self::StopVolume(StopVolume { name }) => (Admins, Stills(Stilled::Named(name))),
            Self::SetCondition(_) | Self::CheckStamp(_) | Self::RaiseStamp(_) | Self::Scrubbed(_) => {
                (NodesAlone, Contained)
            }
            Self::Attach(Attach { volume, .. }) => (Clients(Need::Named(volume)), Contained),
            Self::Detach(Detach { client }) => (Clients(Need::Client(*client)), Contained),

            // Names, attributes and locks
            Self::Create(Create { volume, at, .. })
            | Self::CreateLeased(CreateLeased { create: Create { volume, at, .. }, .. }) => {
                let growth = Growth { volume: *volume, gfids: [Some(at.parent), None], creates: true };
                (writers_of(*volume), AddsName(growth))
            }
            Self::Link(Link { volume, at, .. }) => {
                let growth = Growth { volume: *volume, gfids: [Some(at.parent), None], creates: false };
                (writers_of(*volume), AddsName(growth))
            }
            Self::Rename(Rename { volume, from, to, how }) if from.parent != to.parent => {
                let gfids = [Some(to.parent), (*how == Renaming::Exchange).then_some(from.parent)];
                (writers_of(*volume), AddsName(Growth { volume: *volume, gfids, creates: false }))
            }
            Self::Rename(Rename { volume, .. })
            | Self::Remove(Remove { volume, .. })
            | Self::SetAttributes(SetAttributes { volume, .. })
            | Self::SetXattr(SetXattr { volume, .. }) => (writers_of(*volume), ChangesNames(*volume)),
            Self::SetLock(SetLock { volume, lock, .. }) => match lock.kind {
                LockKind::Exclusive => (writers_of(*volume), Contained),
                LockKind::Shared | LockKind::Unlocked => (Clients(Need::Volume(*volume, Right::Read)), Contained),
            },
            Self::Destroy(_) => (NodesAlone, Contained),

            // Writers
            Self::ReplaceShards(ReplaceShards { file, source: Some(_), .. }) => {
                let growth = Growth { volume: file.volume, gfids: [Some(file.gfid), None], creates: false };
                (writers_of(file.volume), AddsClones(growth))
            }
            Self::ReplaceShards(ReplaceShards { file, source: None, .. })
            | Self::OpenShard(OpenShard { file, .. })
            | Self::Report(Report { progress: Progress { file, .. } })
            | Self::CloseFile(CloseFile { file, .. })
            | Self::Truncate(Truncate { file, .. })
            | Self::Abandon(Abandon { file }) => (writers_of(file.volume), Contained),
            Self::Copied(Copied { volume, .. }) => (writers_of(*volume), Contained),
            Self::TakeLease(_) | Self::NewGeneration(_) | Self::Recover(_) => (NodesAlone, Contained),

            // Replicas and placement
            Self::Healed(_) | Self::Lacks(_) | Self::MoveReplica(_) | Self::Collected(_) => (NodesAlone, Contained),
            Self::ChangeLayout(_) | Self::SetPolicy(_) => (Admins, Contained),
            Self::ExpectCopies(_) | Self::Relocate(_) | Self::EndWalk(_) | Self::Finalize(_) => (NodesAlone, Contained),

            // Quotas
            Self::SwitchQuotas(SwitchQuotas { volume, .. }) => (Admins, SwitchesQuotas(*volume)),
            Self::AdvanceCensus(_) | Self::SetLimit(_) => (Admins, Contained),
            Self::CountAgain(_) => (NodesAlone, Contained),

            // Cuts and snapshots
            Self::BeginCut(_)
            | Self::CompleteCut(_)
            | Self::UseShown(_)
            | Self::DropCut(_)
            | Self::Prune(_)
            | Self::RunSchedule(_) => (NodesAlone, Contained),
            Self::DeleteSnapshot(_) | Self::RestoreSnapshot(_) | Self::CloneSnapshot(_) | Self::SetSchedule(_) => {
                (Admins, Contained)
            }

            // Sessions and roles
            Self::AddSession(AddSession { name, session, dry_run: false, .. }) if !session.is_sending => {
                (NodesAlone, Stills(Stilled::Named(name)))
            }
            Self::AddSession(_)
            | Self::ReachCheckpoint(_)
            | Self::AimAtSnapshot(_)
            | Self::MoveSession(_)
            | Self::Unpin(_) => (NodesAlone, Contained),
            Self::SetSessionState(_) | Self::ConfigureSession(_) | Self::Promote(_) => (Admins, Contained),
            Self::RemoveSession(RemoveSession { session }) | Self::TakeOver(TakeOver { session, .. }) => {
                (PeerOf(*session), Contained)
            }
            Self::Demote(Demote { session, .. }) => (PeerOf(*session), Stills(Stilled::PrimaryOf(*session))),
            Self::SetHanding(SetHanding { session, handing, .. }) => match handing {
                Handing::Asked => (PeerOf(*session), Contained),
                Handing::Frozen => (NodesAlone, Stills(Stilled::PrimaryOf(*session))),
                Handing::No | Handing::Given => (NodesAlone, Contained),
            },

            // Staging
            Self::Resume(Resume { session })
            | Self::Mirror(Mirror { session, .. })
            | Self::Want(Want { session, .. }) => (PeerOf(*session), Contained),
            Self::StageRows(StageRows { stage, .. }) => (PeerOf(stage.session), Contained),
            Self::BeginStage(_) | Self::OpenStaged(_) | Self::StageShard(_) | Self::Publish(_) => {
                (NodesAlone, Contained)
            }
        }
    }

    /// Whether an administrator may propose it.
    pub fn is_for_admins(&self) -> bool {
        matches!(self.declaration().0, Proposers::Admins | Proposers::Clients(_))
    }

    /// What a client needs to propose it, if it is for clients at all.
    pub fn need(&self) -> Option<Need<'_>> {
        if let Proposers::Clients(need) = self.declaration().0 { Some(need) } else { None }
    }

    /// The session whose other end may propose it.
    pub fn is_for_peer_of(&self) -> Option<SessionId> {
        if let Proposers::PeerOf(session) = self.declaration().0 { Some(session) } else { None }
    }

    /// The volume whose names or attributes it changes, with no lease to keep others from caching them.
    pub fn changes_names(&self) -> Option<VolumeId> {
        match self.declaration().1 {
            Effect::ChangesNames(volume) | Effect::AddsName(Growth { volume, .. }) => Some(volume),
            Effect::Contained | Effect::AddsClones(_) | Effect::Stills(_) | Effect::SwitchesQuotas(_) => None,
        }
    }

    /// The quotas that it is checked against. Its outcome depends on this, so a released command's never changes.
    pub fn growth(&self) -> Option<Growth> {
        match self.declaration().1 {
            Effect::AddsName(growth) | Effect::AddsClones(growth) => Some(growth),
            Effect::Contained | Effect::ChangesNames(_) | Effect::Stills(_) | Effect::SwitchesQuotas(_) => None,
        }
    }

    /// The volume that it makes unwritable.
    pub fn stills(&self) -> Option<Stilled<'_>> {
        if let Effect::Stills(volume) = self.declaration().1 { Some(volume) } else { None }
    }

    /// The volume whose quotas it turns on or off.
    pub fn switches_quotas(&self) -> Option<VolumeId> {
        if let Effect::SwitchesQuotas(volume) = self.declaration().1 { Some(volume) } else { None }
    }
}
