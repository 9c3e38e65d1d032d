//! Runs simulated schedules on all cores, for as long as asked.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use clap::Parser;
use clap::builder::PossibleValuesParser;
use parking_lot::Mutex;
use shardvol_sim::{SCENARIOS, Scenario, run};
use tracing_subscriber::EnvFilter;

/// Runs shardvol against simulated faults, and checks its promises
///
/// SHARDVOL_LOG=info shows the faults and what the processes log.
#[derive(Parser)]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run [default: 1, or with --minutes no limit]
    #[arg(long)]
    count: Option<u64>,
    /// Start no new seed after this long
    #[arg(long)]
    minutes: Option<u32>,
    /// Run this one for every seed
    #[arg(long, value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|scenario| scenario.name)))]
    scenario: Option<String>,
    /// How many seeds run at once [default: one for each core]
    #[arg(long)]
    jobs: Option<std::num::NonZeroUsize>,
}

/// After this many failures, no new seed is started.
const MAX_FAILURES: u64 = 10;

#[derive(Default)]
struct Totals {
    schedules: u64,
    failed: u64,
    synced_writes: usize,
    reads: usize,
    secondary_states: usize,
    chores: usize,
    mends: usize,
}

fn main() -> ExitCode {
    let Arguments { seed: first, count, minutes, scenario, jobs } = Arguments::parse();
    if let Ok(filter) = EnvFilter::try_from_env("SHARDVOL_LOG") {
        tracing_subscriber::fmt().with_env_filter(filter).without_time().with_ansi(false).init();
    }
    let count = count.unwrap_or(if minutes.is_some() { u64::MAX } else { 1 });
    let limit = minutes.map_or(Duration::MAX, |minutes| Duration::from_mins(minutes.into()));
    let fixed = SCENARIOS.iter().find(|known| scenario.as_deref() == Some(known.name));
    let (began, next, totals) = (Instant::now(), AtomicU64::new(0), Mutex::new(Totals::default()));
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in seeds.take_while(|at| *at < count && began.elapsed() < limit && totals.lock().failed < MAX_FAILURES)
        {
            let seed = first.wrapping_add(seed);
            let scenario = fixed.unwrap_or(Scenario::of(seed));
            let report = run(scenario, seed);
            let mut totals = totals.lock();
            report
                .failures
                .iter()
                .for_each(|failure| println!("--scenario {} --seed {seed}: {failure}", scenario.name));
            totals.schedules += 1;
            totals.failed += u64::from(!report.failures.is_empty());
            totals.synced_writes += report.synced_writes;
            totals.reads += report.reads;
            totals.secondary_states += report.secondary_states;
            totals.chores += report.chores;
            totals.mends += report.mends;
        }
    };
    let jobs = jobs.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    std::thread::scope(|scope| (0..jobs).for_each(|_| drop(scope.spawn(work))));
    let Totals { schedules, failed, synced_writes, reads, secondary_states, chores, mends } = totals.into_inner();
    println!(
        "{schedules} schedules in {:.0?}, {failed} failed: {synced_writes} synced writes, {reads} reads, {secondary_states} states of the secondary, {chores} chores, {mends} mended catalogs",
        began.elapsed()
    );
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
