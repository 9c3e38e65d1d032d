//! `rm`. Every URL is checked, and the question answered, before anything is removed.

use anyhow::{Context, Result, ensure};
use shardvol_format::catalog::Kind;

use super::end::End;
use super::url::Url;
use super::{Invocation, bar};

impl Invocation<'_> {
    pub async fn rm(&mut self, urls: &[Url], recursive: bool) -> Result<()> {
        let (mut found, mut warnings, mut total) = (Vec::new(), Vec::new(), 0);
        for url in urls {
            let volume = self.connect(url).await?;
            ensure!(url.path.file_name().is_some(), "{url} is the volume's root; `volume delete` removes a volume");
            let end = End::Remote(volume.clone(), url.clone());
            let kind = end.kind(false).await?.with_context(|| format!("{url}: no such file or directory"))?;
            ensure!(!volume.client().is_read_only().await?, "cannot remove {url}: the volume is read-only");
            if kind == Kind::Directory {
                ensure!(recursive, "{url} is a directory; add -r to remove it with all that it holds");
                let count = volume.walk(&url.path, true).await.with_context(|| format!("cannot list {url}"))?.len();
                warnings
                    .extend((count > 0).then(|| format!("{url} will be removed, with the {count} names below it.")));
                total += count as u64;
            }
            found.push((volume, url, end, kind));
        }
        if !warnings.is_empty() {
            self.confirm(warnings.join("\n")).await?;
        }
        let bar = bar(Some(total), "{wide_bar} {pos} of {len} names")?;
        for (volume, url, end, kind) in found {
            // It may have gone with an earlier URL.
            if end.kind(false).await?.is_none() {
                continue;
            }
            if kind == Kind::Directory {
                volume
                    .remove_showing(&url.path, || bar.inc(1))
                    .await
                    .with_context(|| format!("cannot remove {url}"))?;
            } else {
                end.remove(kind).await?;
            }
        }
        Ok(())
    }
}
