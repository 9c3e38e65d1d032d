//! Local files and directories as the source or the target of a copy. Holes stay holes in both directions.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use rustix::fs::{FileType, SeekFrom, seek};
use rustix::io::Errno;
use shardvol_format::catalog::Kind;
use shardvol_format::is_zeros;
use shardvol_shard::Volume;
use tokio::task::spawn_blocking;

use super::end::Item;
use super::url::printable;

const CHUNK: usize = 1 << 20;

pub fn item(path: &Path, follow: bool) -> io::Result<Item> {
    let found = if follow { fs::metadata(path) } else { fs::symlink_metadata(path) }?;
    let kind = match FileType::from_raw_mode(found.mode()) {
        FileType::RegularFile => Kind::File,
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink,
        FileType::Fifo => Kind::Fifo,
        FileType::Socket => Kind::Socket,
        FileType::BlockDevice => Kind::BlockDevice,
        FileType::CharacterDevice | FileType::Unknown => Kind::CharacterDevice,
    };
    let link = if kind == Kind::Symlink { fs::read_link(path)? } else { PathBuf::new() };
    Ok(Item { kind, mode: found.mode() as u16 & 0o777, size: found.len(), link, stamp: None, changed: None })
}

pub fn walk(root: &Path) -> Result<Vec<(PathBuf, Item)>> {
    let (mut pending, mut items) = (vec![PathBuf::new()], Vec::new());
    let unreadable = |path: &Path| format!("cannot read {}", printable(&root.join(path)));
    while let Some(directory) = pending.pop() {
        for entry in fs::read_dir(root.join(&directory)).with_context(|| unreadable(&directory))? {
            let path = directory.join(entry.with_context(|| unreadable(&directory))?.file_name());
            let item = item(&root.join(&path), false).with_context(|| unreadable(&path))?;
            pending.extend((item.kind == Kind::Directory).then(|| path.clone()));
            items.push((path, item));
        }
    }
    items.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
    Ok(items)
}

/// The next bytes from `offset` on that are no hole, and where they are. At the file's end there are none.
fn read_chunk(file: &File, offset: u64) -> io::Result<(u64, Vec<u8>)> {
    let size = file.metadata()?.len();
    let offset = match seek(file, SeekFrom::Data(offset)) {
        Ok(data) => data.max(offset),
        Err(Errno::NXIO) => size.max(offset),
        Err(_) => offset,
    };
    let mut chunk = vec![0; CHUNK];
    let length = file.read_at(&mut chunk, offset)?;
    chunk.truncate(length);
    Ok((offset, chunk))
}

pub async fn upload(from: &Path, item: &Item, volume: &Volume, to: &Path, mut progress: impl FnMut(u64)) -> Result<()> {
    let file = tokio::fs::File::open(from).await.context("cannot read the source")?;
    if item.kind != Kind::File {
        let draft = volume.draft(to, 0o644).await?;
        let size = draft.fill(file, progress).await?;
        return Ok(draft.publish(size).await?);
    }
    let (file, draft) = (Arc::new(file.into_std().await), volume.draft(to, item.mode).await?);
    let read = |offset| {
        let file = file.clone();
        spawn_blocking(move || read_chunk(&file, offset))
    };
    let mut next = read(0);
    loop {
        let (offset, chunk) = next.await?.context("cannot read the source")?;
        if chunk.is_empty() {
            return Ok(draft.publish(offset).await?);
        }
        let end = offset + chunk.len() as u64;
        next = read(end);
        draft.write_at(offset, &chunk).await?;
        progress(end);
    }
}

/// Writes under a hidden name and renames at the end. A symbolic link at `to` is replaced.
pub async fn download(volume: &Volume, from: &Path, to: &Path, mut progress: impl FnMut(u64)) -> Result<()> {
    let (file, to) = (volume.open_file(from).await?, std::path::absolute(to)?);
    let mut reading = file.reading().await?;
    let replaced = tokio::fs::symlink_metadata(&to).await.ok().filter(|found| found.is_file());
    let mode = Permissions::from_mode(replaced.as_ref().map_or(reading.inode.mode.into(), MetadataExt::mode) & 0o777);
    let mut draft = tempfile::Builder::new();
    let draft = draft.prefix(".shardvol-get-").permissions(mode.clone()).tempfile_in(to.parent().unwrap_or(&to))?;
    let (out, draft) = draft.into_parts();
    if replaced.is_some() {
        // The umask is for new files alone.
        out.set_permissions(mode)?;
    }
    let out = Arc::new(out);
    while let Some((offset, data)) = reading.next().await? {
        let (out, end) = (out.clone(), offset + data.len() as u64);
        if !is_zeros(&data) {
            spawn_blocking(move || out.write_all_at(&data, offset)).await??;
        }
        progress(end);
    }
    let size = reading.check_unchanged().await?;
    spawn_blocking(move || out.set_len(size).and_then(|()| out.sync_all())).await??;
    Ok(draft.persist(to)?)
}
