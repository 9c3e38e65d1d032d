use std::collections::VecDeque;
use std::convert::Infallible;

use shardvol_format::BrickId;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::*;

const SECOND: Duration = Duration::from_secs(1);
/// How long each unit of a [`Scripted`] job takes.
const UNIT: Duration = Duration::from_secs(10);

/// Each unit meets the error of its line, if there is one, and goes on as the line says.
struct Scripted<'a> {
    first: Next<u32>,
    lines: VecDeque<(Option<&'static str>, Next<u32>)>,
    bell: &'a Notify,
}

impl Job for Scripted<'_> {
    const NAME: &'static str = "scripted";
    type End = u32;

    fn first(&self) -> Next<u32> {
        self.first
    }

    async fn work(&mut self, progress: &Progress) -> Next<u32> {
        sleep(UNIT).await;
        let (error, next) = self.lines.pop_front().unwrap();
        if let Some(error) = error {
            progress.held_up(error);
        }
        next
    }

    async fn event(&mut self) -> Next<u32> {
        self.bell.notified().await;
        Next::AtOnce
    }
}

/// Lets a job run on for some seconds, and returns the state and the units of all that are listed then.
async fn after(seconds: u32, job: impl Future, jobs: &Jobs) -> Vec<(JobState, u64)> {
    assert!(timeout(SECOND * seconds, job).await.is_err(), "the job has ended");
    jobs.list().into_iter().map(|job| (job.state, job.units)).collect()
}

#[tokio::test(start_paused = true)]
async fn a_job_takes_the_time_of_its_units_and_rests_and_no_more() {
    let jobs = Jobs::default();
    let lines = [(None, Next::AtOnce), (None, Next::After(SECOND * 2)), (None, Next::End(7))].into();
    let began = Instant::now();
    assert_eq!(jobs.run(Scripted { first: Next::After(SECOND), lines, bell: &Notify::new() }).await, 7);
    assert_eq!(began.elapsed(), UNIT * 3 + SECOND * 3);
    assert_eq!(jobs.list(), []);
}

#[tokio::test(start_paused = true)]
async fn a_job_is_idle_until_its_event_and_leaves_the_list_when_it_is_dropped() {
    let jobs = Jobs::default();
    let bell = Notify::new();
    let mut job = jobs.run(Scripted { first: Next::OnEvent, lines: [(None, Next::OnEvent)].into(), bell: &bell });
    assert_eq!(after(100, &mut job, &jobs).await, [(JobState::Idle, 0)]);
    bell.notify_one();
    assert_eq!(after(5, &mut job, &jobs).await, [(JobState::Working, 0)]);
    assert_eq!(after(100, &mut job, &jobs).await, [(JobState::Idle, 1)]);
    drop(job);
    assert_eq!(jobs.list(), []);
}

#[tokio::test(start_paused = true)]
async fn a_job_is_held_up_until_a_unit_ends_with_no_error() {
    let jobs = Jobs::default();
    let bell = Notify::new();
    let lines = [(Some("full"), Next::After(UNIT)), (Some("gone"), Next::AtOnce), (None, Next::OnEvent)].into();
    let mut job = jobs.run(Scripted { first: Next::AtOnce, lines, bell: &bell });
    let held_up = |error: &str| JobState::HeldUp(error.to_owned());
    assert_eq!(after(15, &mut job, &jobs).await, [(held_up("full"), 1)], "while it rests");
    assert_eq!(after(10, &mut job, &jobs).await, [(held_up("full"), 1)], "while it tries again");
    assert_eq!(after(10, &mut job, &jobs).await, [(held_up("gone"), 2)]);
    assert_eq!(after(10, &mut job, &jobs).await, [(JobState::Idle, 3)]);
}

/// Has one unit, which never ends.
struct Long(Scope);

impl Job for Long {
    const NAME: &'static str = "long";
    type End = Infallible;

    fn scope(&self) -> Scope {
        self.0
    }

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        progress.held_up("away");
        sleep(UNIT).await;
        progress.recovered();
        let _cut_short = timeout(UNIT, progress.idle(std::future::pending::<()>())).await;
        std::future::pending().await
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_unit_says_when_it_has_recovered_and_when_it_waits() {
    let jobs = Jobs::default();
    let mut job = jobs.run(Long(Scope::Node));
    assert_eq!(after(5, &mut job, &jobs).await, [(JobState::HeldUp("away".to_owned()), 0)]);
    assert_eq!(after(10, &mut job, &jobs).await, [(JobState::Idle, 0)]);
    assert_eq!(after(10, &mut job, &jobs).await, [(JobState::Working, 0)]);
}

#[tokio::test(start_paused = true)]
async fn clones_share_one_list_which_is_ordered_by_scope() {
    let jobs = Jobs::default();
    let scopes = [Scope::Brick(BrickId(2)), Scope::Node, Scope::Brick(BrickId(1)), Scope::Node];
    let clone = jobs.clone();
    let tasks = scopes.map(|scope| tokio::spawn(clone.run(Long(scope))));
    let listed = || Vec::from_iter(jobs.list().into_iter().map(|job| job.scope));
    sleep(SECOND).await;
    assert_eq!(listed(), [scopes[1], scopes[3], scopes[2], scopes[0]]);
    tasks[1].abort();
    sleep(SECOND).await;
    assert_eq!(listed(), [scopes[3], scopes[2], scopes[0]], "one of two that are alike stays");
}
