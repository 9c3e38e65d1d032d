//! Pins the rights and effects of the commands. The lists below say them a second time, each by itself and by
//! exception, and `Command` must give the same answers.

use std::collections::BTreeSet;

use shardvol_format::catalog::*;
use shardvol_format::{Right, SessionId, VolumeId, encode};
use shardvol_releases::all_made_up;

/// The lists know so many commands, from the first. A later one needs no line in them.
const PINNED: usize = 83;

fn is_for_admins(command: &Command) -> bool {
    use Command::*;
    need(command).is_some()
        || matches!(
            command,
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
                | ChangeTrust(shardvol_format::catalog::ChangeTrust { change: TrustChange::Revoke { .. } })
        )
}

fn need(command: &Command) -> Option<Need<'_>> {
    Some(match command {
        Command::Attach(Attach { volume, .. }) => Need::Named(volume),
        Command::Detach(Detach { client }) => Need::Client(*client),
        Command::SetLock(SetLock { volume, lock, .. }) if lock.kind != LockKind::Exclusive => {
            Need::Volume(*volume, Right::Read)
        }
        Command::SetLock(SetLock { volume, .. }) | Command::Copied(Copied { volume, .. }) => {
            Need::Volume(*volume, Right::Write)
        }
        Command::ReplaceShards(ReplaceShards { file, .. })
        | Command::OpenShard(OpenShard { file, .. })
        | Command::Report(Report { progress: Progress { file, .. } })
        | Command::CloseFile(CloseFile { file, .. })
        | Command::Truncate(Truncate { file, .. })
        | Command::Abandon(Abandon { file }) => Need::Volume(file.volume, Right::Write),
        other => Need::Volume(changes_names(other)?, Right::Write),
    })
}

fn is_for_peer_of(command: &Command) -> Option<SessionId> {
    match command {
        Command::Resume(Resume { session })
        | Command::Mirror(Mirror { session, .. })
        | Command::Want(Want { session, .. })
        | Command::RemoveSession(RemoveSession { session })
        | Command::TakeOver(TakeOver { session, .. })
        | Command::Demote(Demote { session, .. })
        | Command::SetHanding(SetHanding { session, handing: Handing::Asked, .. }) => Some(*session),
        Command::StageRows(StageRows { stage, .. }) => Some(stage.session),
        _ => None,
    }
}

fn changes_names(command: &Command) -> Option<VolumeId> {
    match command {
        Command::Create(Create { volume, .. })
        | Command::CreateLeased(CreateLeased { create: Create { volume, .. }, .. })
        | Command::Link(Link { volume, .. })
        | Command::Remove(Remove { volume, .. })
        | Command::Rename(Rename { volume, .. })
        | Command::SetAttributes(SetAttributes { volume, .. })
        | Command::SetXattr(SetXattr { volume, .. }) => Some(*volume),
        _ => None,
    }
}

fn growth(command: &Command) -> Option<Growth> {
    let (volume, gfids, creates) = match command {
        Command::Create(create) | Command::CreateLeased(CreateLeased { create, .. }) => {
            (create.volume, [Some(create.at.parent), None], true)
        }
        Command::Link(Link { volume, at, .. }) => (*volume, [Some(at.parent), None], false),
        Command::Rename(Rename { volume, from, to, how }) if from.parent != to.parent => {
            (*volume, [Some(to.parent), (*how == Renaming::Exchange).then_some(from.parent)], false)
        }
        Command::ReplaceShards(ReplaceShards { file, source: Some(_), .. }) => {
            (file.volume, [Some(file.gfid), None], false)
        }
        _ => return None,
    };
    Some(Growth { volume, gfids, creates })
}

fn stills(command: &Command) -> Option<Stilled<'_>> {
    match command {
        Command::StopVolume(StopVolume { name }) => Some(Stilled::Named(name)),
        Command::AddSession(AddSession { name, session, dry_run: false, .. }) if !session.is_sending => {
            Some(Stilled::Named(name))
        }
        Command::Demote(Demote { session, .. })
        | Command::SetHanding(SetHanding { session, handing: Handing::Frozen, .. }) => {
            Some(Stilled::PrimaryOf(*session))
        }
        _ => None,
    }
}

fn switches_quotas(command: &Command) -> Option<VolumeId> {
    if let Command::SwitchQuotas(SwitchQuotas { volume, .. }) = command { Some(*volume) } else { None }
}

/// A command's place in the list.
fn number(command: &Command) -> usize {
    encode(command)[0].into()
}

/// A command with each value of the fields that its rights or effects depend on.
fn forms(command: Command) -> Vec<Command> {
    match command {
        Command::ChangeTrust(_) => all_made_up().into_iter().map(|change| ChangeTrust { change }.into()).collect(),
        Command::SetLock(set) => {
            let form = |kind| SetLock { lock: Lock { kind, ..set.lock }, ..set }.into();
            all_made_up().into_iter().map(form).collect()
        }
        Command::SetHanding(set) => {
            all_made_up().into_iter().map(|handing| SetHanding { handing, ..set }.into()).collect()
        }
        Command::Rename(rename) => {
            assert_ne!(rename.from.parent, rename.to.parent);
            let forms =
                |how| [&rename.from, &rename.to].map(|to| Rename { how, to: to.clone(), ..rename.clone() }.into());
            all_made_up().into_iter().flat_map(forms).collect()
        }
        Command::ReplaceShards(replace) => {
            assert!(replace.source.is_some());
            vec![replace.clone().into(), ReplaceShards { source: None, ..replace }.into()]
        }
        Command::AddSession(add) => {
            let form = |(is_sending, dry_run)| {
                let session = Box::new(Session { is_sending, ..*add.session.clone() });
                AddSession { session, dry_run, ..add.clone() }.into()
            };
            [(false, false), (false, true), (true, false), (true, true)].map(form).into()
        }
        other => vec![other],
    }
}

#[test]
fn every_command_keeps_its_rights_and_effects() {
    let pinned = all_made_up::<Command>().into_iter().filter(|command| number(command) < PINNED);
    let commands: Vec<_> = pinned.flat_map(forms).collect();
    assert_eq!(BTreeSet::from_iter(commands.iter().map(number)).len(), PINNED);
    for command in &commands {
        assert_eq!(command.is_for_admins(), is_for_admins(command), "{command:?}");
        assert_eq!(command.need(), need(command), "{command:?}");
        assert_eq!(command.is_for_peer_of(), is_for_peer_of(command), "{command:?}");
        assert_eq!(command.changes_names(), changes_names(command), "{command:?}");
        assert_eq!(command.growth(), growth(command), "{command:?}");
        assert_eq!(command.stills(), stills(command), "{command:?}");
        assert_eq!(command.switches_quotas(), switches_quotas(command), "{command:?}");
    }
}
