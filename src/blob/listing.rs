//! `ls` and `stat`, as text and as JSON.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use shardvol_format::catalog::{FsError, Inode, Kind};
use shardvol_format::{BLOCK, Gfid};
use shardvol_shard::Volume;
use shardvol_shard::internal::Entry;

use super::end::resolve;
use super::grammar::ReadOptions;
use super::url::{Url, printable};
use super::{AT_ONCE, Invocation};
use crate::output::{self, json_time, local_time};

struct Found {
    path: PathBuf,
    gfid: Gfid,
    inode: Inode,
}

/// Its word, and its letter in `ls -l`.
fn spell(kind: Kind) -> (&'static str, char) {
    match kind {
        Kind::File => ("file", '-'),
        Kind::Directory => ("directory", 'd'),
        Kind::Symlink => ("symlink", 'l'),
        Kind::Fifo => ("fifo", 'p'),
        Kind::Socket => ("socket", 's'),
        Kind::CharacterDevice => ("character device", 'c'),
        Kind::BlockDevice => ("block device", 'b'),
    }
}

fn name(path: &Path, kind: Kind) -> String {
    printable(path) + if kind == Kind::Directory { "/" } else { "" }
}

impl Found {
    fn link(&self) -> Option<&Path> {
        (self.inode.kind == Kind::Symlink).then(|| Path::new(OsStr::from_bytes(&self.inode.target)))
    }

    fn stored(&self) -> u64 {
        self.inode.blocks.saturating_mul(BLOCK as u64)
    }

    fn json(&self) -> Value {
        let Inode { kind, mode, uid, gid, links, size, mtime, ctime, shard_size, .. } = self.inode;
        let text = |path: &Path| path.to_str().map_or_else(|| printable(path), str::to_owned);
        json!({
            "path": text(&self.path), "type": spell(kind).0, "size": size, "stored": self.stored(),
            "shard_size": (kind == Kind::File).then_some(shard_size), "mode": format!("{mode:04o}"), "uid": uid,
            "gid": gid, "links": links, "modified": json_time(mtime), "changed": json_time(ctime),
            "gfid": self.gfid.to_string(), "target": self.link().map(text),
        })
    }

    fn line(&self) -> String {
        let Inode { kind, mode, uid, gid, size, mtime, .. } = self.inode;
        let rights =
            "rwxrwxrwx".chars().zip((0..9).rev()).map(|(right, bit)| if mode >> bit & 1 == 1 { right } else { '-' });
        let (rights, time) = (String::from_iter([spell(kind).1].into_iter().chain(rights)), local_time(mtime));
        let link = self.link().map(|link| format!(" -> {}", printable(link))).unwrap_or_default();
        format!("{rights} {uid:>5} {gid:>5} {size:>14} {time} {}{link}", name(&self.path, kind))
    }

    fn details(&self) -> String {
        let Inode { kind, mode, uid, gid, links, size, mtime, ctime, shard_size, .. } = self.inode;
        let mut lines = vec![format!("Path: {}", printable(&self.path)), format!("Type: {}", spell(kind).0)];
        lines.extend(self.link().map(|link| format!("Target: {}", printable(link))));
        if kind == Kind::File {
            let (stored, shard_size) = (self.stored(), output::size(shard_size));
            lines.push(format!("Size: {size}\nStored: {stored}\nShard Size: {shard_size}"));
        }
        lines.push(format!("Mode: {mode:04o}\nOwner: {uid}:{gid}\nLinks: {links}"));
        lines.push(format!("Modified: {}\nChanged: {}\nGFID: {}", local_time(mtime), local_time(ctime), self.gfid));
        lines.join("\n")
    }
}

/// A name that has gone since it was listed is left out.
async fn look_up(volume: &Volume, url: &Url, entries: Vec<Entry>) -> Result<Vec<Found>> {
    let looks = stream::iter(entries).map(async |Entry { path, place, .. }| match volume.look_up(place).await {
        Ok((gfid, inode)) => Ok(Some(Found { path, gfid, inode })),
        Err(error) if error == FsError::NotFound.into() => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot read {}", url.at(&url.path.join(path)))),
    });
    Ok(looks.buffered(AT_ONCE).try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
}

impl Invocation<'_> {
    pub async fn ls(&mut self, url: &Url, long: bool, recursive: bool, options: ReadOptions) -> Result<String> {
        let (volume, failure) = (self.reader(url, options).await?, || format!("cannot list {url}"));
        let ((gfid, inode), has_details) =
            (resolve(&volume, url).await.with_context(failure)?, long || self.globals.json);
        let found = if inode.kind == Kind::Directory {
            let entries = volume.walk(&url.path, recursive).await.with_context(failure)?;
            if !has_details {
                return Ok(Vec::from_iter(entries.iter().map(|entry| name(&entry.path, entry.kind))).join("\n"));
            }
            look_up(&volume, url, entries).await?
        } else {
            vec![Found { path: url.path.file_name().unwrap_or_default().into(), gfid, inode }]
        };
        if self.globals.json {
            return Ok(output::json(found.iter().map(Found::json)));
        }
        let line = |found: &Found| if long { found.line() } else { name(&found.path, found.inode.kind) };
        Ok(Vec::from_iter(found.iter().map(line)).join("\n"))
    }

    pub async fn stat(&mut self, url: &Url, options: ReadOptions) -> Result<String> {
        let volume = self.reader(url, options).await?;
        let (gfid, inode) = resolve(&volume, url).await.with_context(|| format!("cannot read {url}"))?;
        let found = Found { path: url.path.clone(), gfid, inode };
        Ok(if self.globals.json { format!("{:#}", found.json()) } else { found.details() })
    }
}
