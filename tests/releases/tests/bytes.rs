//! Says which of today's types each kept label stands for, and checks the samples with them.

use std::fs;
use std::path::Path;

use data_encoding::HEXLOWER;
use shardvol_releases::{Types, folders, made_up};
use shardvol_wire::catalog::{Command, Operation};
use shardvol_wire::{Authority, Call, Credentials, InvitationId, Issuing, Pass, Role, SessionId, Token, encode};
use sqlx::SqlStr;
use sqlx::migrate::{Migration, MigrationType};

fn call<C: Call>(types: &mut Types) {
    types.add_call::<C, C::Reply, C::Error>(C::METHOD);
}

fn reply<O: Operation + serde::de::DeserializeOwned>(types: &mut Types) {
    let number: u32 = postcard::from_bytes(&encode::<Command>(&made_up::<O>().into())).expect("it starts with one");
    types.add::<O::Reply>(&format!("command {number} reply"));
}

/// Adds each of these types in one way.
macro_rules! each {
    ($add:ident($types:ident): $($type:ty),* $(,)?) => { $($add::<$type>(&mut $types);)* };
}

#[test]
fn commands_and_their_replies_are_as_released() {
    use shardvol_wire::catalog::*;
    let mut types = Types::default();
    types.add::<Command>("command");
    each! { reply(types):
        AddNode, ChangeTrust, CreateVolume, StartVolume, StopVolume, DeleteVolume, Advance, SetOptions, SetCondition,
        CheckStamp, RaiseStamp, Inspect, Scrubbed, Attach, Detach, Create, Link, Remove, Rename, SetAttributes,
        SetXattr, SetLock, Destroy, TakeLease, OpenShard, Copied, Report, CloseFile, Truncate, ReplaceShards, Abandon,
        NewGeneration, Recover, Healed, Lacks, MoveReplica, Collected, BeginCut, CompleteCut, UseShown, DropCut,
        Prune, DeleteSnapshot, RestoreSnapshot, CloneSnapshot, SetSchedule, RunSchedule, AddSession, RemoveSession,
        SetSessionState, ConfigureSession, ReachCheckpoint, AimAtSnapshot, MoveSession, Unpin, Promote, TakeOver,
        SetHanding, Demote, Resume, Mirror, Want, BeginStage, StageRows, OpenStaged, StageShard, Publish,
        CreateLeased, SetEncryption, RemoveNode, LabelNode, ChangeLayout, ExpectCopies, Relocate, EndWalk, Finalize,
        SetPolicy, SwitchQuotas, AdvanceCensus, SetLimit, CountAgain
    }
    types.check("commands");
}

#[test]
fn calls_to_the_catalog_are_as_released() {
    use shardvol_wire::catalog::*;
    let mut types = Types::default();
    each! { call(types):
        Propose, GetSite, GetVolume, Probe, ListClients, Identify, Lookup, GetStat, ListDirectory, GetXattr,
        ListXattrs, ListShards, Glance, NextShard, GetReserved, FindLock, Poll, Acquire, Release, HasWritten, Paused,
        Settled, StillOpen, GetRetention, ListDropped, Heartbeat, GetHealth, ListHoldings, Switch, TakeSnapshot,
        ListSnapshots, FetchKey, WrapKey, CheckKey, GetTask, DetachNode, HasLeft, ListPolicies, GetPolicy, ListQuotas,
        GetQuotas, IsCounting, ClaimRoom, TakeTurn, MakeToken, Join, Redeem, Renew, ListHolders
    }
    types.check("catalog");
}

#[test]
fn calls_to_bricks_are_as_released() {
    use shardvol_wire::brick::*;
    let mut types = Types::default();
    each! { call(types):
        Append, Commit, Fence, Read, Changes, CatchUp, Ping, Claim, Unclaim, Repair, MapBlocks, Recode, MoveChangelog,
        FindChangelog
    }
    types.check("brick");
}

#[test]
fn the_records_of_bricks_are_as_released() {
    let mut types = Types::default();
    types.add::<shardvol_changelog::Header>("piece header");
    types.add::<Vec<shardvol_changelog::Entry>>("changelog entries");
    types.add::<shardvol_wire::brick::ChangeList>("fragment manifest");
    types.check("records");
}

/// The subject of the certificate in some credentials.
fn subject(credentials: &Credentials) -> String {
    let [_, certificate, _]: [Vec<u8>; 3] = postcard::from_bytes(&encode(credentials)).expect("they have three parts");
    x509_parser::parse_x509_certificate(&certificate).expect("it is a certificate").1.subject().to_string()
}

#[test]
fn tokens_and_the_subjects_of_certificates_are_as_released() {
    let of_role = |role| subject(&Authority::create().unwrap().issue(role).unwrap());
    let of_pass = |pass: &Pass| subject(&Authority::create().unwrap().issue_pass(pass).unwrap());
    let mut types = Types::default();
    types.add_with_form("token", |token: &Token| {
        assert_eq!(token.to_string().parse().as_ref(), Ok(token));
        token.to_string()
    });
    types.add_with_form("subject of a node", move |()| of_role(Role::Node));
    types.add_with_form("subject of an administrator", move |()| of_role(Role::Admin));
    types.add_with_form("subject of a token", move |id: &InvitationId| of_role(Role::Invited(*id)));
    types.add_with_form("subject of another site", move |id: &SessionId| of_role(Role::Remote(*id)));
    types.add_with_form("subject of a holder", of_pass);
    types.check("trust");
}

#[test]
fn migrations_have_the_checksums_that_released_databases_hold() {
    let migrations = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../migrations");
    for release in folders() {
        for line in fs::read_to_string(release.join("migrations.txt")).unwrap().lines() {
            let (checksum, name) = line.split_once("  ").unwrap();
            let sql = SqlStr::from_static(fs::read_to_string(migrations.join(name)).unwrap().leak());
            let migration = Migration::new(1, "".into(), MigrationType::Simple, sql, false);
            assert_eq!(HEXLOWER.encode(&migration.checksum), checksum, "{name} is released, and never changes");
        }
    }
}
