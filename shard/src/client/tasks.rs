//! The client's background tasks. All of them end together.

use tokio_util::sync::{CancellationToken, DropGuard};

#[derive(Clone)]
pub(super) struct Tasks {
    stopped: CancellationToken,
    /// A handle may be dropped on any thread.
    runtime: tokio::runtime::Handle,
}

impl Tasks {
    pub fn on_this_runtime() -> Self {
        Self { stopped: CancellationToken::new(), runtime: tokio::runtime::Handle::current() }
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.stopped.clone().run_until_cancelled_owned(work));
    }

    pub fn stop(&self) {
        self.stopped.cancel();
    }

    pub fn stop_on_drop(&self) -> DropGuard {
        self.stopped.clone().drop_guard()
    }
}
