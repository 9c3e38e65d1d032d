//! `verify`: compares both sites at a snapshot that it takes for that.

use anyhow::{Context, Result, ensure};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish};
use serde_json::json;
use shardvol_format::SnapshotId;
use shardvol_format::catalog::Part;
use shardvol_georep::admin::{Finding, Flaw, Verified, Verify};

use super::{End, wait};
use crate::cli::Globals;
use crate::{output, snapshot};

pub(super) async fn run(globals: &Globals, end: &End, repair: bool) -> Result<String> {
    let compared = async {
        wait(&end.site, end.session.id).await?;
        let all = snapshot::with_scratch(&end.site, &end.volume, "verify", true, async |(_, snapshot)| {
            compare(end, snapshot.id, repair).await
        })
        .await?;
        wait(&end.site, end.session.id).await.map(|()| all)
    };
    let Verified { rows, bytes, mut findings, .. } = compared.await.context("verify: failed")?;
    if crate::volume::find(&end.site, &end.volume).await?.encryption.is_some() {
        findings.iter_mut().for_each(|finding| finding.path.clear());
    }
    let repaired = findings.iter().filter(|finding| repair && finding.flaw != Flaw::UnreadableAtPrimary).count();
    let lines: Vec<_> = findings.iter().map(describe).collect();
    let summary =
        format!("{rows} rows and {} compared, {} differ, {repaired} repaired", HumanBytes(bytes), lines.len());
    output::print(&if globals.json {
        format!("{:#}", json!({ "rows": rows, "bytes": bytes, "differences": lines, "repaired": repaired }))
    } else {
        lines.join("\n")
    })?;
    let next = if repair {
        "restore what the primary cannot read from a snapshot or the secondary"
    } else {
        "`verify --repair` sends them anew"
    };
    ensure!(repaired == lines.len(), "verify: failed: {summary}; {next}");
    Ok(if globals.json { String::new() } else { format!("verify: success: {summary}") })
}

async fn compare(End { site, session, .. }: &End, snapshot: SnapshotId, repair: bool) -> Result<Verified> {
    wait(site, session.id).await?;
    let (mut all, progress) = (
        Verified { rows: 0, bytes: 0, findings: Vec::new(), next: None },
        ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear),
    );
    loop {
        let Verified { rows, bytes, findings, next } =
            site.call(&Verify { session: session.id, snapshot, after: all.next.take(), repair }).await??;
        (all.rows, all.bytes, all.next) = (all.rows + rows, all.bytes + bytes, next);
        all.findings.extend(findings);
        progress.set_message(format!("{} compared", HumanBytes(all.bytes)));
        if all.next.is_none() {
            return Ok(all);
        }
    }
}

fn describe(Finding { gfid, part, path, flaw }: &Finding) -> String {
    let path: String = path.iter().map(|name| format!("/{}", name.escape_ascii())).collect();
    let file = if path.is_empty() && *gfid != shardvol_format::Gfid::ROOT { format!("<gfid:{gfid}>") } else { path };
    let what = match part {
        Part::Inode => format!("{file}: the inode"),
        Part::Entry(name) => format!("{file}/{}: the name", name.escape_ascii()),
        Part::Xattr(name) => format!("{file}: the xattr {}", name.escape_ascii()),
        Part::Shard(index) => format!("{file}: shard {index}"),
        Part::Orphan(gfid) => format!("<gfid:{gfid}>: the mark of a removed file"),
        Part::Quota(_) => format!("{file}: a record of the quotas"),
    };
    let flaw = match flaw {
        Flaw::Differs => "differs",
        Flaw::Missing => "is missing at the secondary",
        Flaw::Extra => "is only at the secondary",
        Flaw::Unreadable => "cannot be read at the secondary",
        Flaw::UnreadableAtPrimary => "cannot be read at the primary",
    };
    format!("{what} {flaw}")
}
