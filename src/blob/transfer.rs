//! `put`, `get`, `cp` and `mv`: one way to copy a file or a tree, whatever its two ends are.
//!
//! A file appears whole or not at all. So does a tree whose top is new: it is built under a hidden
//! name, and renamed at the end.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use shardvol_format::catalog::Kind;

use super::end::{End, Item};
use super::grammar::{ReadOptions, WriteOptions};
use super::url::Url;
use super::{AT_ONCE, Invocation, local, progress, streams};
use crate::cli::Usage;

/// A source, as it was found before anything is copied.
struct Source {
    end: End,
    top: Item,
    below: Vec<(PathBuf, Item)>,
}

impl Source {
    async fn survey(end: End, recursive: bool) -> Result<Self> {
        let top = end.item(true).await.with_context(|| format!("cannot read {end}"))?;
        ensure!(recursive || top.kind != Kind::Directory, "{end} is a directory; add -r to copy it");
        let below = if top.kind == Kind::Directory { end.walk().await? } else { Vec::new() };
        let is_special = |item: &Item| !matches!(item.kind, Kind::File | Kind::Directory | Kind::Symlink);
        if let Some((path, _)) = below.iter().find(|(_, item)| is_special(item)) {
            bail!("{} is a device, a pipe or a socket; `import` or a mount can copy those", end.join(path));
        }
        Ok(Self { end, top, below })
    }
}

impl Invocation<'_> {
    pub async fn put(&mut self, files: &[PathBuf], url: &Url, recursive: bool, options: WriteOptions) -> Result<()> {
        if files.iter().any(|file| file == "-") {
            ensure!(files.len() == 1, Usage("put: standard input cannot go with other files".to_owned()));
            return streams::put(&self.writer(url, options, false).await?, url).await;
        }
        let (mut sources, mut names) = (Vec::new(), BTreeSet::new());
        for file in files {
            let source = Source::survey(End::Local(file.clone()), recursive).await?;
            let is_new = source.end.name().is_none_or(|name| names.insert(name.to_owned()));
            ensure!(is_new, "{} has the name of an earlier source, and would replace it", source.end);
            sources.push(source);
        }
        let to = End::Remote(self.writer(url, options, false).await?, url.clone());
        let is_directory = to.kind(true).await? == Some(Kind::Directory);
        ensure!(files.len() == 1 || is_directory, "{to} is not a directory, which several files need");
        for source in sources {
            self.copy(&source, &to.target_for(source.end.name()).await?).await?;
        }
        Ok(())
    }

    pub async fn get(&mut self, url: &Url, file: &Path, recursive: bool, options: ReadOptions) -> Result<()> {
        ensure!(!recursive || file != "-", Usage("get: a tree cannot go to standard output".to_owned()));
        let volume = self.reader(url, options).await?;
        if file == "-" {
            return streams::print(&volume, url, true).await;
        }
        let source = Source::survey(End::Remote(volume.clone(), url.clone()), recursive).await?;
        let mut to = End::Local(file.to_owned()).target_for(source.end.name()).await?;
        // What the user has named is written through: a link to a file, a device or a pipe.
        if to.path() == file && source.top.kind == Kind::File {
            match to.kind(true).await? {
                Some(Kind::File) => to = End::Local(file.canonicalize()?),
                Some(_) => return streams::get(&volume, url, file).await,
                None => {}
            }
        }
        self.copy(&source, &to).await
    }

    pub async fn cp(&mut self, from: &Url, to: &Url, recursive: bool, options: WriteOptions) -> Result<()> {
        let source = Source::survey(End::Remote(self.connect(from).await?, from.clone()), recursive).await?;
        let to = End::Remote(self.writer(to, options, false).await?, to.clone()).target_for(source.end.name()).await?;
        let is_same = is_one_volume(&source.end, &to) && source.end.path() == to.path();
        ensure!(!is_same, "{to} cannot be copied onto itself");
        self.copy(&source, &to).await
    }

    pub async fn mv(&mut self, from: &Url, to: &Url, options: WriteOptions) -> Result<()> {
        let volume = self.connect(from).await?;
        let from = End::Remote(volume.clone(), from.clone());
        let name = from.name().with_context(|| format!("{from} has no name to move; use `cp -r`"))?;
        let kind = from.kind(false).await?.with_context(|| format!("{from}: no such file or directory"))?;
        ensure!(!volume.client().is_read_only().await?, "cannot move {from}: the volume is read-only; use `cp`");
        let to = End::Remote(self.writer(to, options, false).await?, to.clone()).target_for(Some(name)).await?;
        if is_one_volume(&from, &to) {
            let is_inside = to.path() != from.path() && to.path().starts_with(from.path());
            ensure!(!is_inside, "{from} cannot be moved into itself");
            let has_choice = options.tolerate > 0 || options.copies.is_some();
            ensure!(!has_choice, "within a volume no data moves, so --tolerate and --copies do not apply");
            return from.rename(to.path()).await.with_context(|| format!("cannot move {from} to {to}"));
        }
        let source = Source::survey(from.clone(), true).await?;
        if kind == Kind::Directory {
            ensure!(to.kind(false).await?.is_none(), "{to} exists already; `cp -r` merges directories");
            let count = source.below.len();
            self.confirm(format!(
                "{from} and the {count} names below it will be copied, without their owners, times, xattrs and hard \
                 links, and then removed."
            ))
            .await?;
        }
        self.copy(&source, &to).await?;
        let below = source.below.iter().rev().map(|(path, item)| (from.join(path), item));
        let copied: Vec<_> = below.chain([(from.clone(), &source.top)]).collect();
        // All are checked first, for the removal of one name changes the ctime of its hard links.
        for (end, item) in copied.iter().filter(|(_, item)| item.kind != Kind::Directory) {
            let is_same = end.item(false).await.with_context(|| format!("cannot read {end}"))? == **item;
            ensure!(is_same, "{end} has changed since it was copied to {to}, so the source stays");
        }
        for (end, item) in copied {
            end.remove_unchanged(item).await.with_context(|| format!("{to} is whole, but the source stays in part"))?;
        }
        Ok(())
    }

    async fn copy(&mut self, source: &Source, to: &End) -> Result<()> {
        let Source { end: from, top, below } = source;
        if top.kind != Kind::Directory {
            return copy_one(from, top, to, &progress((top.kind == Kind::File).then_some(top.size))?).await;
        }
        // A link that the user has named is followed. One that the copy meets is not.
        match to.kind(from.name().is_none()).await? {
            Some(Kind::Directory) => {
                self.confirm_merge(below, to).await?;
                fill(source, to, true).await
            }
            Some(_) => bail!("{to} is not a directory, and cannot be replaced by {from}"),
            None => {
                let draft = self.unfinished.insert(to.hidden_sibling()).clone();
                draft.make(top).await?;
                fill(source, &draft, false).await?;
                draft.rename(to.path()).await.with_context(|| format!("cannot create {to}"))?;
                self.unfinished = None;
                Ok(())
            }
        }
    }

    /// Finds what is in the way before anything is copied, and asks if files would be replaced.
    async fn confirm_merge(&self, items: &[(PathBuf, Item)], to: &End) -> Result<()> {
        let looks = stream::iter(items).map(async |(path, item)| {
            let (end, is_directory) = (to.join(path), item.kind == Kind::Directory);
            let Some(found) = end.kind(false).await? else { return Ok(0) };
            let what = if is_directory {
                "is not a directory, as its source is"
            } else {
                "is a directory, and its source is not"
            };
            ensure!(is_directory == (found == Kind::Directory), "{end} {what}; nothing was copied");
            Ok(usize::from(!is_directory))
        });
        match looks.buffered(AT_ONCE).try_fold(0, async |sum, count| Ok(sum + count)).await? {
            0 => Ok(()),
            count => self.confirm(format!("Of the files below {to}, {count} will be replaced.")).await,
        }
    }
}

fn is_one_volume(a: &End, b: &End) -> bool {
    matches!((a, b), (End::Remote(a, _), End::Remote(b, _)) if a.client().volume().id == b.client().volume().id)
}

/// Copies all that is below a directory. Only in a merge can names be there already.
async fn fill(Source { end: from, below, .. }: &Source, to: &End, is_merge: bool) -> Result<()> {
    let (directories, others): (Vec<_>, Vec<_>) = below.iter().partition(|(_, item)| item.kind == Kind::Directory);
    let sizes = others.iter().filter(|(_, item)| item.kind == Kind::File).map(|(_, item)| item.size);
    let (bar, done) = (progress(Some(sizes.fold(0, u64::saturating_add)))?, Cell::new(0));
    for (path, item) in directories {
        if !is_merge || to.join(path).kind(false).await? != Some(Kind::Directory) {
            to.join(path).make(item).await?;
        }
    }
    let copies = stream::iter(&others).map(async |(path, item)| {
        copy_one(&from.join(path), item, &to.join(path), &bar).await?;
        done.set(done.get() + 1);
        bar.set_message(format!(", {} of {} files", done.get(), others.len()));
        Ok(())
    });
    copies.buffer_unordered(AT_ONCE).try_collect().await
}

async fn copy_one(from: &End, item: &Item, to: &End, bar: &ProgressBar) -> Result<()> {
    let shown = Cell::new(0);
    let show = |done: u64| bar.inc(done.saturating_sub(shown.replace(done)));
    let copied = match (from, to) {
        _ if item.kind == Kind::Symlink => return copy_link(item, to).await,
        (End::Local(path), End::Remote(volume, url)) => local::upload(path, item, volume, &url.path, show).await,
        (End::Remote(volume, url), End::Local(path)) => local::download(volume, &url.path, path, show).await,
        (End::Remote(source, from), End::Remote(target, to)) => {
            source.copy_showing(&from.path, target, &to.path, show).await.map(drop).map_err(Into::into)
        }
        (End::Local(_), End::Local(_)) => bail!("neither {from} nor {to} is in a volume"),
    };
    show(item.size);
    copied.with_context(|| format!("cannot copy {from} to {to}"))
}

async fn copy_link(item: &Item, to: &End) -> Result<()> {
    if to.kind(false).await?.is_none() {
        return to.make(item).await;
    }
    let draft = to.hidden_sibling();
    draft.make(item).await?;
    let renamed = draft.rename(to.path()).await;
    if renamed.is_err() {
        let _may_fail_likewise = draft.remove(item.kind).await;
    }
    renamed.with_context(|| format!("cannot replace {to}"))
}
