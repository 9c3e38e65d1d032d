//! Writers fill files in a directory that has a limit on its bytes, and unlink their own and each other's while open.

use std::collections::BTreeMap;

use shardvol_format::catalog::{FsError, Kind, LockKind, NewInode, Place, Usage};
use shardvol_format::{BLOCK, Gfid};
use shardvol_shard::internal::{Client, Handle, LockRequest};

use super::locks::has_kept_lock;
use crate::history::History;
use crate::operator::Failure;
use crate::workload::Outcome;
use crate::world::Process;

/// In blocks.
pub const LIMIT: u64 = 6;
const OWNER: u64 = 1;

/// By name. No name is used twice.
pub type Spool = BTreeMap<Vec<u8>, Spooled>;

#[derive(Debug, Default)]
pub struct Spooled {
    /// The blocks that the quota has let in.
    blocks: u64,
    is_synced: bool,
    may_be_unlinked: bool,
    is_unlinked: bool,
    /// Its writer, which had it open all the time, found it gone or with other bytes than it had synced.
    was_misread: bool,
}

fn contents(name: &[u8], blocks: u64) -> Vec<u8> {
    name.iter().copied().cycle().take(blocks as usize * BLOCK).collect()
}

async fn read(handle: &Handle) -> Outcome<Vec<u8>> {
    handle.read(0, 2 * LIMIT as usize * BLOCK).await
}

fn note(process: &Process, name: &[u8], change: impl FnOnce(&mut Spooled)) {
    change(process.sim.lock().history.spool.entry(name.to_vec()).or_default());
}

async fn unlink(process: &Process, client: &Client, at: Place) -> Outcome {
    note(process, &at.name, |file| file.may_be_unlinked = true);
    client.remove(at.clone(), false).await?;
    note(process, &at.name, |file| file.is_unlinked = true);
    Ok(())
}

pub async fn spool_one(process: &Process, client: &Client, parent: Gfid) -> Outcome {
    for (name, _) in client.list(parent, Vec::new()).await? {
        if process.pick(0..3) > 0 {
            unlink(process, client, Place { parent, name }).await?;
        }
    }
    let name = format!("<{}>", process.sim.lock().history.tick()).into_bytes();
    let at = Place { parent, name: name.clone() };
    let (handle, _) = client.create_and_open(at.clone(), NewInode::new(Kind::File, 0)).await?;
    // The lock shows whether the client stays attached. If it does not, its open files may rightly be ended.
    handle.try_lock(LockRequest::whole(OWNER, LockKind::Shared)).await?;
    let outcome = fill_and_read(process, &handle, at).await;
    handle.unlock_all(OWNER).await;
    outcome
}

async fn fill_and_read(process: &Process, handle: &Handle, at: Place) -> Outcome {
    let name = &at.name;
    let handovers = || process.sim.lock().history.handovers;
    let handovers_before = handovers();
    // While the other site is the primary, it ends the files with no name that none of its own clients has open.
    let has_stayed_primary = || handovers_before.is_multiple_of(2) && handovers() == handovers_before;
    let (data, mut blocks) = (contents(name, process.pick(1..LIMIT as usize + 3) as u64), 0);
    for block in data.chunks(BLOCK) {
        match handle.write(Some(blocks * BLOCK as u64), block).await {
            Err(error) if error == FsError::QuotaExceeded.into() => break,
            outcome => outcome?,
        }
        blocks += 1;
        note(process, name, |file| file.blocks = blocks);
    }
    handle.sync().await?;
    note(process, name, |file| file.is_synced = true);
    if process.pick(0..3) > 0 {
        unlink(process, handle.client(), at.clone()).await?;
    }
    process.pause(process.pick(1..2000) as u64).await;
    // Under its lease a writer reads without the catalog, so only a change shows whether that still has the file.
    let change_and_read = async {
        handle.client().set_xattr(handle.gfid(), b"user.read".to_vec(), Some(Vec::new()), None).await?;
        read(handle).await
    };
    let was_misread = match change_and_read.await {
        Err(error) if error == FsError::NotFound.into() => has_stayed_primary() && has_kept_lock(handle, OWNER).await?,
        found => found? != contents(name, blocks),
    };
    note(process, name, |file| file.was_misread = was_misread);
    Ok(())
}

/// The directory has the files that it must have, and its account is their sum, once the unlinked ones have been ended.
pub async fn check_at_rest(process: &Process, client: &Client, directory: Gfid) -> Result<(), Failure> {
    let (mut found, mut sum) = (BTreeMap::new(), Usage { directories: 1, ..Usage::default() });
    for (name, child) in client.list(directory, Vec::new()).await? {
        let handle = client.open(child.gfid).await?;
        found.insert(name, read(&handle).await?);
        sum.blocks += handle.stat().await?.blocks;
        sum.files += 1;
    }
    let usage = client.quotas(directory).await?.first().map(|quota| quota.usage);
    if usage != Some(sum) {
        return Err(format!("quotas, the spool's account is {usage:?}, and its files are {sum:?}").into());
    }
    let is_wrong = |(name, file): &(&Vec<u8>, &Spooled)| match found.get(*name) {
        Some(data) => file.is_unlinked || (file.is_synced && *data != contents(name, file.blocks)),
        None => file.is_synced && !file.may_be_unlinked,
    };
    match process.sim.lock().history.spool.iter().find(is_wrong) {
        Some((name, file)) => Err(format!("unlink, {} is not as it was left: {file:?}", name.escape_ascii()).into()),
        None => Ok(()),
    }
}

pub fn open_files_outlive_their_names(history: &History) -> Option<String> {
    let (name, file) = history.spool.iter().find(|(_, file)| file.was_misread)?;
    Some(format!("unlink, the open file {} has lost its bytes: {file:?}", name.escape_ascii()))
}

pub fn no_file_outgrows_its_quota(history: &History) -> Option<String> {
    let (name, file) = history.spool.iter().find(|(_, file)| file.blocks > LIMIT)?;
    Some(format!("quotas, {} alone has more than the {LIMIT} blocks of its directory: {file:?}", name.escape_ascii()))
}
