//! Keeps a client's certificate fresh while its process runs: renews it at half of its life, and takes up
//! what others put in its folder.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use notify::{Config, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use shardvol_config::{InFolder, save_renewed};
use shardvol_format::catalog::Renew;
use shardvol_format::{Credentials, Timestamp};
use shardvol_net::await_date;
use shardvol_task::blocking;
use tokio::sync::{Notify, OnceCell};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::CatalogClient;

/// Most commands have ended by then, and are spared a watch.
const WATCH_AFTER: Duration = Duration::from_secs(1);
const RETRY_PAUSES: std::ops::RangeInclusive<u64> = 1..=600;

pub(crate) struct Renewal {
    keeper: Keeper,
    running: OnceCell<JoinSet<()>>,
}

#[derive(Clone)]
struct Keeper {
    folder: PathBuf,
    credentials: Credentials,
    site: CatalogClient,
}

impl Renewal {
    /// `site` presents `credentials`, which come from `folder`.
    pub fn new(folder: PathBuf, credentials: Credentials, site: CatalogClient) -> Self {
        Self { keeper: Keeper { folder, credentials, site }, running: OnceCell::new() }
    }

    /// The first call renews what is due before it returns, since a command may end right after.
    pub async fn start(&self) {
        let start = || async {
            let mut keeper = self.keeper.clone();
            keeper.renew_if_due().await;
            JoinSet::from_iter([keeper.run()])
        };
        if !self.running.initialized() {
            Box::pin(self.running.get_or_init(start)).await;
        }
    }
}

impl Keeper {
    async fn run(mut self) {
        sleep(WATCH_AFTER).await;
        let changed = Arc::new(Notify::new());
        let watch = self.watch(changed.clone());
        if let Err(error) = &watch {
            tracing::warn!(%error, "cannot watch the client folder; new credentials in it need a restart");
        }
        loop {
            let folder = self.folder.clone();
            match blocking(move || Credentials::load(&folder).map_err(std::io::Error::other)).await {
                Ok(stored) if self.prefers(&stored) => self.present(stored),
                Ok(_) => {}
                Err(error) => tracing::warn!(%error, "the client keeps the credentials that it has"),
            }
            self.renew_if_due().await;
            let next_try = async {
                let Some(pass) = self.credentials.pass() else { return std::future::pending().await };
                sleep(Duration::from_secs((pass.life / 20).clamp(*RETRY_PAUSES.start(), *RETRY_PAUSES.end()))).await;
                await_date(pass.due()).await;
            };
            tokio::select! { () = changed.notified() => {} () = next_try => {} }
        }
    }

    fn watch(&self, changed: Arc<Notify>) -> notify::Result<RecommendedWatcher> {
        let config = Config::default().with_event_kinds(EventKindMask::CORE);
        let mut watcher = RecommendedWatcher::new(move |_| changed.notify_one(), config)?;
        watcher.watch(&self.folder, RecursiveMode::NonRecursive).map(|()| watcher)
    }

    /// A folder that cannot be written keeps an older certificate of the same holder.
    fn prefers(&self, stored: &Credentials) -> bool {
        let is_older = Option::zip(stored.pass(), self.credentials.pass())
            .is_some_and(|(stored, own)| stored.holder == own.holder && stored.expires < own.expires);
        *stored != self.credentials && stored.authority == self.credentials.authority && !is_older
    }

    fn present(&mut self, credentials: Credentials) {
        match self.site.dialer().present(&credentials) {
            Ok(()) => self.credentials = credentials,
            Err(error) => tracing::warn!(%error, "the client keeps the credentials that it has"),
        }
    }

    async fn renew_if_due(&mut self) {
        let now = Timestamp::now();
        if !self.credentials.pass().is_some_and(|pass| (pass.due()..pass.expires).contains(&now)) {
            return;
        }
        let renewed = match self.site.call_leader(&Renew {}).await {
            Ok(certificate) => self.credentials.with_certificate(certificate),
            Err(error) => return tracing::warn!(%error, "the certificate could not be renewed yet"),
        };
        self.present(renewed.clone());
        let folder = self.folder.clone();
        if let Err(error) = blocking(move || save_renewed(&renewed, &folder).map_err(std::io::Error::other)).await {
            tracing::warn!(%error, "the renewed certificate is not stored, and ends with this process");
        }
    }
}
