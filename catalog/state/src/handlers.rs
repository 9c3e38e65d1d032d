//! Names the function that applies each command. A command that has none, or whose function gives another reply than
//! it declares, does not compile.

use bytes::Bytes;
use shardvol_format::catalog::{self, Command, Operation};
use shardvol_format::encode;

use crate::context::Context;
use crate::{
    Outcome, cuts, files, generations, locks, nodes, op_version, placement, quotas, replicas, sessions, trust, volumes,
    writers,
};

/// Applies a command, and refuses it if it has passed a quota. The caller undoes one that is refused.
pub(crate) async fn handle(cx: &mut Context, command: Command) -> Outcome<Bytes> {
    let bounds = quotas::bounds(cx, command.growth()).await?;
    let reply = dispatch(cx, command).await?;
    if let Some(bounds) = bounds {
        quotas::check_bounds(cx, bounds).await?;
    }
    Ok(reply)
}

async fn dispatch(cx: &mut Context, command: Command) -> Outcome<Bytes> {
    macro_rules! handlers {
        ($($command:ident => $handler:path,)*) => {
            match command {$(
                Command::$command(operation) => {
                    let reply: <catalog::$command as Operation>::Reply = $handler(cx, operation).await?;
                    Ok(encode(&reply).into())
                }
            )*}
        };
    }
    handlers! {
        BeginCut => cuts::begin_cut,
        CompleteCut => cuts::complete_cut,
        DropCut => cuts::drop_cut,
        Prune => cuts::prune,
        UseShown => cuts::use_shown,
        DeleteSnapshot => cuts::delete_snapshot,
        SetSchedule => cuts::set_schedule,
        RunSchedule => cuts::run_schedule,
        Mirror => cuts::mirror,
        Create => files::create,
        Link => files::link,
        Remove => files::remove,
        Rename => files::rename,
        SetAttributes => files::set_attributes,
        SetXattr => files::set_xattr,
        Destroy => files::destroy,
        ReplaceShards => files::replace_shards,
        NewGeneration => generations::new_generation,
        SetLock => locks::set_lock,
        AddNode => nodes::add_node,
        RemoveNode => nodes::remove_node,
        LabelNode => nodes::label_node,
        RaiseOpVersion => op_version::raise_op_version,
        AddChecksums => op_version::add_checksums,
        ChangeLayout => placement::change_layout,
        ExpectCopies => placement::expect_copies,
        Relocate => placement::relocate,
        EndWalk => placement::end_walk,
        Finalize => placement::finalize,
        SetPolicy => placement::set_policy,
        SwitchQuotas => quotas::switch_quotas,
        AdvanceCensus => quotas::advance_census,
        SetLimit => quotas::set_limit,
        CountAgain => quotas::count_again,
        Healed => replicas::healed,
        Lacks => replicas::lacks,
        MoveReplica => replicas::move_replica,
        Collected => replicas::collected,
        AddSession => sessions::add_session,
        RemoveSession => sessions::remove_session,
        SetSessionState => sessions::set_session_state,
        ConfigureSession => sessions::configure_session,
        ReachCheckpoint => sessions::reach_checkpoint,
        AimAtSnapshot => sessions::aim_at_snapshot,
        MoveSession => sessions::move_session,
        Unpin => sessions::unpin,
        Promote => sessions::promote,
        TakeOver => sessions::take_over,
        SetHanding => sessions::set_handing,
        Demote => sessions::demote,
        Resume => sessions::resume,
        Want => sessions::want,
        BeginStage => sessions::begin_stage,
        StageRows => sessions::stage_rows,
        OpenStaged => sessions::open_staged,
        StageShard => sessions::stage_shard,
        Publish => sessions::publish,
        ChangeTrust => trust::change_trust,
        CreateVolume => volumes::create_volume,
        StartVolume => volumes::start_volume,
        SetOptions => volumes::set_options,
        SetEncryption => volumes::set_encryption,
        SetCondition => volumes::set_condition,
        CheckStamp => volumes::check_stamp,
        RaiseStamp => volumes::raise_stamp,
        Inspect => volumes::inspect,
        Scrubbed => volumes::scrubbed,
        Attach => volumes::attach,
        Detach => volumes::detach,
        StopVolume => volumes::stop_volume,
        DeleteVolume => volumes::delete_volume,
        Advance => volumes::advance_work,
        RestoreSnapshot => volumes::restore_snapshot,
        CloneSnapshot => volumes::clone_snapshot,
        CreateLeased => writers::create_leased,
        TakeLease => writers::take_lease,
        OpenShard => writers::open_shard,
        Copied => writers::copied,
        Report => writers::report,
        CloseFile => writers::close_file,
        Truncate => writers::truncate,
        Abandon => writers::abandon,
        Recover => writers::recover,
    }
}
