//! `promote`, `switchover` and `failback`.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use shardvol_format::catalog::{CatalogError, Promote};
use shardvol_georep::SessionError;
use shardvol_georep::admin::{BeginSwitchover, FailBack, FailedBack, FindSessions, HasSwitchedOver, Selection};

use super::{End, Obstacle};
use crate::cli::Globals;
use crate::{output, volume};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub async fn promote(globals: &Globals, name: &str, force: bool) -> Result<String> {
    let site = globals.site()?;
    let (found, success) = (volume::find(&site, name).await?, format!("volume promote: {name}: success"));
    let sessions = site.call(&FindSessions(Selection { volume: Some(name.to_owned()), remote: None })).await?;
    if let Some((volume, session)) = sessions.into_iter().find(|(_, session)| !session.is_sending && !force) {
        let switched = End { site, volume, session }.switch_over().await;
        switched
            .context("without `force` it needs the primary, for a switchover; `force` promotes the last whole cut")?;
        return Ok(format!("{success}: it has all that the primary had, which is now its secondary"));
    }
    let taken = site.propose(Promote { volume: found.id }).await?;
    volume::finish(&site, found.id).await?;
    if !found.started {
        eprintln!("It takes no writes until you run `shardvol volume start {name}`.");
    }
    if found.options().read_only {
        eprintln!("It takes no writes until you run `shardvol volume set {name} features.read-only off`.");
    }
    Ok(match taken {
        Some(time) => format!(
            "{success}: it is writable at the cut of {}, which is {:.1} s old",
            output::local_time(time),
            time.age().as_secs_f64()
        ),
        None => format!("{success}: no cut had arrived, so it has only what it had before it became a secondary"),
    })
}

impl End {
    /// The names of the two volumes, this site's first or last.
    fn names(&self, is_here_first: bool) -> [String; 2] {
        let mut names = [self.volume.clone(), self.session.peer.named.to_string()];
        names.rotate_left(usize::from(!is_here_first));
        names
    }

    pub(super) async fn switch_over(&self) -> Result<String> {
        let (session, term, mut obstacle) = (self.session.id, self.session.term, Obstacle::default());
        self.site.call(&BeginSwitchover { session, term }).await??;
        loop {
            obstacle.show(
                match self.site.call(&HasSwitchedOver { session, term }).await.unwrap_or_else(|error| Err(error.into()))
                {
                    Ok(true) => break,
                    Ok(false) => None,
                    Err(error @ (SessionError::Aborted { .. } | SessionError::Here(CatalogError::NoSession))) => {
                        bail!(error)
                    }
                    Err(error) => Some(error.to_string()),
                },
            );
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        let [secondary, primary] = self.names(self.session.is_sending);
        Ok(format!("switchover: success: {primary} is the primary, and {secondary} is its secondary"))
    }

    pub(super) async fn fail_back(&self, globals: &Globals, keep_old: bool) -> Result<String> {
        let call = |dry_run| FailBack { session: self.session.id, keep_old, dry_run };
        let [secondary, primary] = self.names(self.site.call(&call(true)).await??.is_here);
        globals.confirm(&format!(
            "{secondary} will become read-only and follow {primary}. Its present state will be kept in a snapshot."
        ))?;
        let FailedBack { kept, .. } = self.site.call(&call(false)).await??;
        Ok(format!(
            "failback: success: {secondary} is the secondary of {primary}\nWhat it held is in its snapshot {}",
            kept.unwrap_or_default()
        ))
    }
}
