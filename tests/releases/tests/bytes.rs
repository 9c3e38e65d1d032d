//! Says which of today's types each kept label stands for, and checks the samples with them.

use std::collections::BTreeSet;
use std::fs;

use data_encoding::HEXLOWER;
use serde::Serialize;
use serde::de::DeserializeOwned;
use shardvol_format::catalog::{Command, Operation};
use shardvol_format::stored::tables::{ALL_TABLES, Key, Table};
use shardvol_format::{Authority, Call, Credentials, InvitationId, Pass, Role, SessionId, Token, encode};
use shardvol_format::{Method, OpVersion};
use shardvol_net::Issuing;
use shardvol_releases::{Types, all_made_up, folders, made_up, samples};

/// Declares a test for each file of samples. The function of the file's name gives its types.
macro_rules! files {
    ($($file:ident: $test:ident,)*) => {
        const CHECKED_HERE: &[&str] = &[$(stringify!($file)),*];
        $(#[test]
        fn $test() {
            $file().check(stringify!($file));
        })*
    };
}

files! {
    brick: calls_to_bricks_are_as_released,
    catalog: calls_to_the_catalog_are_as_released,
    commands: commands_and_their_replies_are_as_released,
    disk: the_call_that_describes_a_disk_is_as_released,
    georep: the_calls_of_sessions_are_as_released,
    import: the_journal_of_an_import_is_as_released,
    monitor: calls_to_the_monitor_are_as_released,
    records: the_records_of_bricks_are_as_released,
    rows: the_rows_of_the_catalog_are_as_released,
    succession: the_call_that_hands_the_lead_over_is_as_released,
    trust: tokens_and_the_subjects_of_certificates_are_as_released,
}

/// Its types are private to `catalog`, which checks them in `raft/network/tests.rs`.
const CHECKED_BY_THE_CATALOG: &str = "raft";

fn call<C: Call>(types: &mut Types) {
    types.add_call::<C, C::Reply, C::Error>(C::METHOD);
}

fn number_of(command: &[u8]) -> u32 {
    postcard::from_bytes(command).expect("a command starts with its number")
}

fn reply<O: Operation + DeserializeOwned>(types: &mut Types) {
    let number = number_of(&encode::<Command>(&made_up::<O>().into()));
    types.add::<O::Reply>(&format!("command {number} reply"));
}

fn key<K: Key + Serialize + DeserializeOwned + 'static, V>(types: &mut Types, table: &Table<K, V>) {
    let number = table.number();
    types.add_with_form(&format!("table {number} key"), move |key: &K| {
        let stored = Table::<K, ()>::new(number).encode(key);
        let read = K::take(&mut &stored[1..]).expect("a stored key can be read");
        assert_eq!(postcard::to_stdvec(&read), postcard::to_stdvec(key));
        HEXLOWER.encode(&stored)
    });
}

fn table<K, V>(types: &mut Types, table: &Table<K, V>)
where
    K: Key + Serialize + DeserializeOwned + 'static,
    V: Serialize + DeserializeOwned + 'static,
{
    key(types, table);
    types.add::<V>(&format!("table {} value", table.number()));
}

/// Adds each of these types in one way.
macro_rules! each {
    ($add:ident($types:ident): $($type:ty),* $(,)?) => { $($add::<$type>(&mut $types);)* };
}

fn commands() -> Types {
    use shardvol_format::catalog::*;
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
    types
}

fn catalog() -> Types {
    use shardvol_format::catalog::*;
    let mut types = Types::default();
    each! { call(types):
        Propose, GetSite, GetVolume, Probe, ListClients, Identify, Lookup, GetStat, ListDirectory, GetXattr,
        ListXattrs, ListShards, Glance, NextShard, GetReserved, FindLock, Poll, Acquire, Release, HasWritten, Paused,
        Settled, StillOpen, GetRetention, ListDropped, Heartbeat, GetHealth, ListHoldings, Switch, TakeSnapshot,
        ListSnapshots, FetchKey, WrapKey, CheckKey, GetTask, DetachNode, HasLeft, ListPolicies, GetPolicy, ListQuotas,
        GetQuotas, IsCounting, ClaimRoom, TakeTurn, MakeToken, Join, Redeem, Renew, ListHolders
    }
    types
}

fn brick() -> Types {
    use shardvol_format::brick::*;
    let mut types = Types::default();
    each! { call(types):
        Append, Commit, Fence, Read, Changes, CatchUp, Ping, Claim, Unclaim, Repair, MapBlocks, Recode, MoveChangelog,
        FindChangelog
    }
    types
}

fn disk() -> Types {
    let mut types = Types::default();
    call::<shardvol_format::sent::brick::DescribeDisk>(&mut types);
    types
}

fn succession() -> Types {
    let mut types = Types::default();
    call::<shardvol_format::sent::catalog::Supersede>(&mut types);
    types
}

fn georep() -> Types {
    use shardvol_format::sent::georep::{admin, protocol, worker};
    let mut types = Types::default();
    each! { call(types):
        admin::CreateSession, admin::ListSessions, admin::WaitForSession, admin::FindSessions, admin::DeleteSession,
        admin::BeginSwitchover, admin::HasSwitchedOver, admin::FailBack, admin::Verify,
        worker::Job, worker::Tunnel, worker::HashShard,
        protocol::GetStanding, protocol::GetStatus, protocol::ListDiverged, protocol::ListRepairs, protocol::GetDigests,
        protocol::PairSites, protocol::Greet, protocol::Log, protocol::SendShard, protocol::FinishCut
    }
    types.add::<worker::Pace>("method 263 pace");
    types.add::<protocol::Packed<protocol::Step>>("method 304 step");
    types.add::<<protocol::Relayed<protocol::GetStanding> as Call>::Error>("relayed error");
    types
}

fn monitor() -> Types {
    use shardvol_format::sent::monitor::*;
    let mut types = Types::default();
    each! { call(types): GetReport, GetLayout }
    types
}

fn rows() -> Types {
    use shardvol_format::sent::catalog::CatalogError;
    use shardvol_format::stored::catalog::{Child, Inode, Limits, Shard};
    use shardvol_format::stored::rows::{Account, Census};
    use shardvol_format::stored::tables::*;
    let mut types = Types::default();
    // Its value is with Raft's samples.
    key(&mut types, &APPLIED);
    macro_rules! tables {
        ($($table:ident),*) => { $(table(&mut types, &$table);)* };
    }
    tables! {
        SITE, GENERATION, REPLIES, TREE, BORN, COVERING, LAGGING, WRITERS, OPEN, DROPPED, ARRIVED, LOANS, LOCKS,
        RESERVED, WANTED, ARRIVALS, USES, WARM, HOMES
    }
    // What the plain bytes in the values of `REPLIES` and `TREE` hold.
    types.add::<Result<bytes::Bytes, CatalogError>>("table 4 outcome");
    types.add::<Inode>("table 5 inode");
    types.add::<Child>("table 5 entry");
    types.add::<Vec<u8>>("table 5 xattr");
    types.add::<Shard>("table 5 shard");
    types.add::<Census>("table 5 census");
    types.add::<Limits>("table 5 limits");
    types.add::<Account>("table 5 account");
    types
}

fn import() -> Types {
    use shardvol_format::stored::import::{Entry, frame};
    let mut types = Types::default();
    types.add_with_form("import journal entry", |(gfid, entry): &(_, Entry)| HEXLOWER.encode(&frame(*gfid, *entry)));
    types
}

fn records() -> Types {
    let mut types = Types::default();
    types.add::<shardvol_changelog::Header>("piece header");
    types.add::<Vec<shardvol_changelog::Entry>>("changelog entries");
    types.add::<shardvol_format::brick::ChangeList>("fragment manifest");
    types
}

/// The subject of the certificate in some credentials.
fn subject(credentials: &Credentials) -> String {
    let [_, certificate, _]: [Vec<u8>; 3] = postcard::from_bytes(&encode(credentials)).expect("they have three parts");
    x509_parser::parse_x509_certificate(&certificate).expect("it is a certificate").1.subject().to_string()
}

fn trust() -> Types {
    let authority = || Authority::create().expect("an authority can be made");
    let of_role = move |role| subject(&authority().issue(role).expect("it issues any role"));
    let of_pass = move |pass: &Pass| subject(&authority().issue_pass(pass).expect("it issues any pass"));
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
    types
}

#[test]
fn every_file_of_samples_has_a_test() {
    for release in folders() {
        for file in fs::read_dir(release.join("bytes")).unwrap() {
            let path = file.unwrap().path();
            let name = path.file_stem().unwrap().to_str().unwrap();
            assert!(CHECKED_HERE.contains(&name) || name == CHECKED_BY_THE_CATALOG, "no test reads {path:?}");
        }
    }
}

/// Each release has the number of its op-version.
fn released_op_versions() -> impl Iterator<Item = OpVersion> {
    (1..).map(OpVersion).take(folders().len())
}

/// Checks that `listed` are just the numbers whose `KIND NUMBER PART` has a sample, for each of the parts.
#[track_caller]
fn assert_sampled(release: OpVersion, kind: &str, parts: &[&str], listed: &BTreeSet<u32>) {
    let samples = samples(release.0);
    for part in parts {
        let number_in = |label: &str| label.strip_prefix(kind)?.strip_suffix(part)?.trim().parse().ok();
        let sampled: BTreeSet<u32> = samples.iter().filter_map(|sample| number_in(&sample.label)).collect();
        let odd: Vec<_> = sampled.symmetric_difference(listed).collect();
        assert!(odd.is_empty(), "{kind} {odd:?}: op-version {release} and its samples of a {part} do not agree");
    }
}

#[test]
fn the_methods_of_a_released_op_version_are_those_with_samples() {
    for release in released_op_versions() {
        let methods = Method::ALL.iter().filter(|method| method.op_version() <= release);
        let numbers = methods.map(|method| method.number().into()).collect();
        assert_sampled(release, "method", &["request", "reply", "error"], &numbers);
    }
}

#[test]
fn the_tables_of_a_released_op_version_are_those_with_samples() {
    for release in released_op_versions() {
        let tables = ALL_TABLES.iter().filter(|table| table.op_version <= release);
        assert_sampled(release, "table", &["key", "value"], &tables.map(|table| table.number.into()).collect());
    }
}

#[test]
fn the_commands_of_a_released_op_version_are_those_with_samples() {
    for release in released_op_versions() {
        let commands = all_made_up::<Command>().into_iter().filter(|command| command.op_version() <= release);
        let numbers = commands.map(|command| number_of(&encode(&command))).collect();
        assert_sampled(release, "command", &["reply"], &numbers);
        let sampled = samples(release.0).into_iter().filter(|sample| sample.label == "command");
        assert_eq!(BTreeSet::from_iter(sampled.map(|sample| number_of(&sample.bytes))), numbers);
    }
}
