//! The one shape of all background work, and the supervisor that runs and lists it.
//!
//! A job is listed for exactly as long as it runs. The supervisor adds no task, no wait and no chance of its own, so a job
//! keeps the timing that it states, in a simulation too.
//!
//! # Adding a job
//!
//! 1. Make a type with the fields that the job needs, and no others. They may be borrowed.
//! 2. Implement [`Job`]: a name, and one unit of work, which ends by saying when the [`Next`] is due.
//! 3. Hand it to [`Jobs::run`] of the node's one [`Jobs`]. Await, join or spawn that future where the job's life belongs:
//!    with the node, with a term of the leader, or with a brick. Dropping it stops the job.
//!
//! `shardvol volume status VOLUME jobs` then shows it.
//!
//! ```
//! use std::path::Path;
//! use std::time::Duration;
//!
//! use shardvol_task::{Job, Jobs, Next, Progress};
//!
//! /// Empties a folder once a minute.
//! struct Emptying<'a> {
//!     folder: &'a Path,
//! }
//!
//! impl Job for Emptying<'_> {
//!     const NAME: &'static str = "emptying";
//!     type End = std::convert::Infallible;
//!
//!     async fn work(&mut self, progress: &Progress) -> Next<Self::End> {
//!         if let Err(error) = empty(self.folder).await {
//!             progress.held_up(error);
//!         }
//!         Next::After(Duration::from_secs(60))
//!     }
//! }
//!
//! async fn keep_tidy(jobs: &Jobs, folder: &Path) {
//!     match jobs.run(Emptying { folder }).await {}
//! }
//! # async fn empty(_: &Path) -> std::io::Result<()> { Ok(()) }
//! ```
//!
//! A panic in a job is not caught here: it ends the process, as any other does.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_format::sent::jobs::{JobState, JobStatus, Scope};

/// Work that no client asks for, done a unit at a time.
pub trait Job: Send {
    /// What an operator calls it: lower case, with hyphens between words.
    const NAME: &'static str;
    /// What it ends with. It is `Infallible` for a job that runs until it is dropped.
    type End: Send;

    fn scope(&self) -> Scope {
        Scope::Node
    }

    /// When the first unit is due.
    fn first(&self) -> Next<Self::End> {
        Next::AtOnce
    }

    /// Does one unit of work, and says when the next is due.
    fn work(&mut self, progress: &Progress) -> impl Future<Output = Next<Self::End>> + Send;

    /// Waits for what [`Next::OnEvent`] stands for, and says when the next unit is due.
    fn event(&mut self) -> impl Future<Output = Next<Self::End>> + Send {
        std::future::pending()
    }
}

/// A job's throttle: when its next unit of work is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next<End> {
    /// Without so much as a yield, so the unit itself must wait for something.
    AtOnce,
    After(Duration),
    /// When [`Job::event`] says so.
    OnEvent,
    /// Never: the job has ended.
    End(End),
}

/// The supervisor: it runs jobs, and lists those that run. Clones share the list.
#[derive(Clone, Default)]
pub struct Jobs(Arc<Mutex<Running>>);

#[derive(Default)]
struct Running {
    /// By the order in which they began.
    jobs: BTreeMap<u64, Arc<Progress>>,
    begun: u64,
}

impl Jobs {
    /// Runs a job until it ends, or the future is dropped. The future borrows only what the job does.
    pub fn run<'a, J: Job + 'a>(&self, mut job: J) -> Pin<Box<dyn Future<Output = J::End> + Send + 'a>> {
        let jobs = self.clone();
        // Jobs run other jobs, and unboxed their futures would nest deeper than the compiler allows.
        Box::pin(async move {
            let entry = jobs.enter(J::NAME, job.scope());
            let mut next = job.first();
            loop {
                next = match next {
                    Next::AtOnce => {
                        entry.progress.begin_unit();
                        let next = job.work(&entry.progress).await;
                        entry.progress.end_unit();
                        next
                    }
                    Next::After(rest) => {
                        tokio::time::sleep(rest).await;
                        Next::AtOnce
                    }
                    Next::OnEvent => job.event().await,
                    Next::End(end) => return end,
                };
            }
        })
    }

    /// The jobs that run now, by scope and then by name.
    pub fn list(&self) -> Vec<JobStatus> {
        let running: Vec<_> = self.0.lock().jobs.values().cloned().collect();
        let mut list: Vec<_> = running.iter().map(|progress| progress.status()).collect();
        list.sort_by(|a, b| (a.scope, &a.name).cmp(&(b.scope, &b.name)));
        list
    }

    fn enter(self, name: &'static str, scope: Scope) -> Entry {
        let progress = Arc::new(Progress { name, scope, record: Mutex::default() });
        let mut running = self.0.lock();
        running.begun += 1;
        let number = running.begun;
        running.jobs.insert(number, progress.clone());
        drop(running);
        Entry { jobs: self, number, progress }
    }
}

/// A job's line in the list, which goes when this is dropped.
struct Entry {
    jobs: Jobs,
    number: u64,
    progress: Arc<Progress>,
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.jobs.0.lock().jobs.remove(&self.number);
    }
}

/// Where a unit of work says how it goes. Nothing that is said here changes what the job does, and nothing is logged.
pub struct Progress {
    name: &'static str,
    scope: Scope,
    record: Mutex<Record>,
}

#[derive(Default)]
struct Record {
    is_in_unit: bool,
    /// How many calls of [`Progress::idle`] are waiting.
    waits: usize,
    units: u64,
    error: Option<String>,
    /// Whether the error is of the present unit.
    is_error_new: bool,
}

impl Progress {
    /// Lists the job as held up, until a later unit has ended with no error.
    pub fn held_up(&self, error: impl Display) {
        let error = error.to_string();
        let mut record = self.record.lock();
        record.error = Some(error);
        record.is_error_new = true;
    }

    /// Takes back the error at once. It is for a unit that may go on for long after the trouble has passed.
    pub fn recovered(&self) {
        self.record.lock().error = None;
    }

    /// Lists the job as idle during a wait in the middle of a unit.
    pub async fn idle<T>(&self, wait: impl Future<Output = T>) -> T {
        struct Waiting<'a>(&'a Progress);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.record.lock().waits -= 1;
            }
        }
        self.record.lock().waits += 1;
        let _waiting = Waiting(self);
        wait.await
    }

    fn begin_unit(&self) {
        let mut record = self.record.lock();
        record.is_in_unit = true;
        record.is_error_new = false;
    }

    fn end_unit(&self) {
        let mut record = self.record.lock();
        record.is_in_unit = false;
        record.units += 1;
        if !record.is_error_new {
            record.error = None;
        }
    }

    fn status(&self) -> JobStatus {
        let record = self.record.lock();
        let state = match &record.error {
            Some(error) => JobState::HeldUp(error.clone()),
            None if record.is_in_unit && record.waits == 0 => JobState::Working,
            None => JobState::Idle,
        };
        JobStatus { name: self.name.to_owned(), scope: self.scope, state, units: record.units }
    }
}
