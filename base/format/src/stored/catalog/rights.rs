//! Who may propose which command. What is not named here is for nodes alone.

use super::*;
use crate::stored::caller::Right;
use crate::{ClientId, SessionId, VolumeId};

/// What a client must have for a request.
pub enum Need<'a> {
    Volume(VolumeId, Right),
    /// The right to read the volume of this name, or the one that this snapshot is of.
    Named(&'a str),
    /// The right to read what this client is attached to.
    Client(ClientId),
}

impl Command {
    /// Whether an administrator may propose it.
    pub fn is_for_admins(&self) -> bool {
        use Command::*;
        self.need().is_some()
            || matches!(
                self,
                CreateVolume(_)
                    | ChangeLayout(_)
                    | LabelNode(_)
                    | SetPolicy(_)
                    | StartVolume(_)
                    | SetOptions(_)
                    | SetEncryption(_)
                    | Inspect(_)
                    | SwitchQuotas(_)
                    | AdvanceCensus(_)
                    | SetLimit(_)
                    | SetSessionState(_)
                    | StopVolume(_)
                    | DeleteVolume(_)
                    | Advance(_)
                    | DeleteSnapshot(_)
                    | RestoreSnapshot(_)
                    | CloneSnapshot(_)
                    | SetSchedule(_)
                    | ConfigureSession(_)
                    | Promote(_)
                    | ChangeTrust(super::ChangeTrust { change: TrustChange::Revoke { .. } })
            )
    }

    /// What a client needs to propose it, if it is for clients at all.
    pub fn need(&self) -> Option<Need<'_>> {
        Some(match self {
            Self::Attach(Attach { volume, .. }) => Need::Named(volume),
            Self::Detach(Detach { client }) => Need::Client(*client),
            Self::SetLock(SetLock { volume, lock, .. }) if lock.kind != LockKind::Exclusive => {
                Need::Volume(*volume, Right::Read)
            }
            Self::SetLock(SetLock { volume, .. }) | Self::Copied(Copied { volume, .. }) => {
                Need::Volume(*volume, Right::Write)
            }
            Self::ReplaceShards(ReplaceShards { file, .. })
            | Self::OpenShard(OpenShard { file, .. })
            | Self::Report(Report { progress: Progress { file, .. } })
            | Self::CloseFile(CloseFile { file, .. })
            | Self::Truncate(Truncate { file, .. })
            | Self::Abandon(Abandon { file }) => Need::Volume(file.volume, Right::Write),
            other => Need::Volume(other.changes_names()?, Right::Write),
        })
    }

    /// The session whose other end may propose it.
    pub fn is_for_peer_of(&self) -> Option<SessionId> {
        match self {
            Self::Resume(Resume { session })
            | Self::Mirror(Mirror { session, .. })
            | Self::Want(Want { session, .. })
            | Self::RemoveSession(RemoveSession { session })
            | Self::TakeOver(TakeOver { session, .. })
            | Self::Demote(Demote { session, .. })
            | Self::SetHanding(SetHanding { session, handing: Handing::Asked, .. }) => Some(*session),
            Self::StageRows(StageRows { stage, .. }) => Some(stage.session),
            _ => None,
        }
    }
}
