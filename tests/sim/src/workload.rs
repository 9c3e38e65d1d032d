//! The simulated users: two writers that share files, and an observer of the secondary.
//!
//! Each file is written around the edge between its first two shards, in cells of half a block. A
//! marker, whose name is a number, is renamed to show that names and data keep their order.

use std::ops::Range;

use shardvol_crypt::{KeySource, Keyring};
use shardvol_format::catalog::{FsError, Place, Renaming};
use shardvol_format::stored::keys::Key;
use shardvol_format::{BLOCK, Gfid, Network, Role};
use shardvol_shard::internal::{Client, ClientError, Handle, Preferences};
use shardvol_site::CatalogClient;

use crate::chores;
use crate::history::{Cell, Sighting};
use crate::network::address;
use crate::world::{Phase, Process};

pub const VOLUME: &str = "volume";
pub const FILES: [&str; 2] = ["a", "b"];
/// A clone of the first file as it was first filled. It is never written.
pub const TEMPLATE: &str = "template";
const FIRST_VALUE: u64 = 1;
pub const SHARD: u64 = 4 << 20;
pub const CELL: usize = BLOCK / 2;
pub const CELLS: usize = 8;
pub const START: u64 = SHARD - (CELLS / 2 * CELL) as u64;
pub const MARKER: Cell = FILES.len() * CELLS;

pub type Outcome<T = ()> = Result<T, ClientError>;
pub type Values = Vec<(Cell, Option<u64>)>;

pub fn place(name: &str) -> Place {
    Place { parent: Gfid::ROOT, name: name.into() }
}

/// Keys are the same in every run, since the order of names goes by them.
pub fn key(digit: char) -> Key {
    Key::from_hex(&digit.to_string().repeat(64)).expect("it is a digit")
}

impl Process {
    pub fn catalog(&self, site: usize, role: Role) -> CatalogClient {
        let nodes = self.sim.lock().nodes(site).map(|host| address(host, Network::Site)).collect();
        let (catalog, is_encrypted) = (CatalogClient::new(self.dialer(role), nodes), self.sim.lock().plan.is_encrypted);
        if is_encrypted { catalog.with_keys(Keyring::named(KeySource::Given(key('1')))) } else { catalog }
    }

    pub async fn attach(&self, site: usize) -> Client {
        self.attach_to(site, VOLUME).await
    }

    pub async fn attach_to(&self, site: usize, volume: &str) -> Client {
        let write = format!("{:x}", self.pick(0..4096)).parse().unwrap_or_default();
        let preferences = Preferences { write, read: None };
        loop {
            match Client::attach_preferring(self.catalog(site, Role::Admin), volume, preferences.clone()).await {
                Ok(client) => return client,
                Err(_) => self.pause(200).await,
            }
        }
    }

    async fn await_setup(&self) {
        while self.phase() == Phase::Setup {
            self.pause(100).await;
        }
    }
}

pub async fn open(client: &Client, file: usize) -> Outcome<Handle> {
    client.open(client.lookup(place(FILES[file])).await?.0).await
}

pub async fn copy(client: &Client, source: &str, target: &Handle) -> Outcome {
    let (source, mut done) = (client.open(client.lookup(place(source)).await?.0).await?, 0);
    while let copied @ 1.. = target.copy_from(done, &source, done, u64::MAX).await? {
        done += copied;
    }
    Ok(())
}

pub async fn read_cells(handle: &Handle, file: usize) -> Outcome<Values> {
    let mut data = handle.read(START, CELLS * CELL).await?;
    data.resize(CELLS * CELL, 0);
    let value = |cell: &[u8]| (cell[8..] == cell[..CELL - 8]).then(|| u64::from_le_bytes(cell.as_chunks().0[0]));
    Ok((file * CELLS..).zip(data.chunks(CELL).map(value)).collect())
}

async fn read_marker(client: &Client) -> Outcome<Option<u64>> {
    let names = client.list(Gfid::ROOT, Vec::new()).await?;
    let numbers: Vec<_> = names.iter().filter_map(|(name, _)| str::from_utf8(name).ok()?.parse().ok()).collect();
    Ok(numbers.first().copied().filter(|_| numbers.len() == 1))
}

pub async fn read_all(client: &Client, handles: &[Handle]) -> Outcome<Values> {
    let mut values = vec![(MARKER, read_marker(client).await?)];
    for (file, handle) in handles.iter().enumerate() {
        values.extend(read_cells(handle, file).await?);
    }
    Ok(values)
}

/// One process's use of the primary.
pub struct User {
    pub process: Process,
    pub client: Client,
    /// Each open file, with the writes through that handle which have not been synced.
    files: [Option<(Handle, Vec<usize>)>; FILES.len()],
    marker: u64,
}

impl User {
    pub async fn new(process: Process) -> Self {
        Self { client: process.attach(0).await, process, files: Default::default(), marker: 0 }
    }

    fn begin(&self, cells: Range<Cell>, value: Option<u64>) -> (usize, u64) {
        let history = &mut self.process.sim.lock().history;
        let value = value.unwrap_or(history.writes.len() as u64 + 1);
        (history.begin_write(self.process.host, cells, value), value)
    }

    fn end(&self, write: usize) {
        let history = &mut self.process.sim.lock().history;
        history.writes[write].ended = history.writes[write].ended.or(Some(history.tick()));
    }

    fn confirm(&self, writes: &[usize]) {
        let mut world = self.process.sim.lock();
        let now = world.history.tick();
        writes.iter().for_each(|write| world.history.writes[*write].synced = Some(now));
    }

    /// Takes a file out of `files`, so that an error closes it.
    async fn take(&mut self, file: usize) -> Outcome<(Handle, Vec<usize>)> {
        match self.files[file].take() {
            Some(open) => Ok(open),
            None => Ok((open(&self.client, file).await?, Vec::new())),
        }
    }

    pub async fn write(&mut self, file: usize, cells: Range<usize>) -> Outcome {
        let (handle, mut unsynced) = self.take(file).await?;
        let (write, value) = self.begin(file * CELLS + cells.start..file * CELLS + cells.end, None);
        let outcome = handle
            .write(Some(START + (cells.start * CELL) as u64), &value.to_le_bytes().repeat(cells.len() * CELL / 8))
            .await;
        self.end(write);
        unsynced.extend(outcome.is_ok().then_some(write));
        self.keep(file, (handle, unsynced), outcome)
    }

    /// After a time-out the handle is used on, as a patient program would.
    fn keep(&mut self, file: usize, open: (Handle, Vec<usize>), outcome: Outcome) -> Outcome {
        self.files[file] =
            (!matches!(outcome, Err(ClientError::WritesLost | ClientError::Refused { .. }))).then_some(open);
        outcome
    }

    pub async fn fill(&mut self, file: usize) -> Outcome {
        self.write(file, 0..CELLS).await?;
        self.sync(file).await
    }

    async fn sync(&mut self, file: usize) -> Outcome {
        let (handle, mut unsynced) = self.take(file).await?;
        let outcome = handle.sync().await.map(|()| self.confirm(&std::mem::take(&mut unsynced)));
        self.keep(file, (handle, unsynced), outcome)
    }

    async fn read(&mut self, file: usize) -> Outcome {
        let (open, began) = (self.take(file).await?, self.process.sim.lock().history.tick());
        let outcome = read_cells(&open.0, file).await.map(|values| self.saw(values, began));
        self.keep(file, open, outcome)
    }

    /// A host whose clock has stood still may trust a lease for too long. Only its writes are fenced.
    pub fn saw(&self, values: Values, began: u64) {
        let (mut world, host) = (self.process.sim.lock(), self.process.host);
        let during = if world.hosts[host].loses_time { 0 } else { began }..world.history.tick();
        world.history.reads.push(Sighting { values, host, during });
    }

    async fn truncate(&mut self, file: usize, kept: usize) -> Outcome {
        let open = self.take(file).await?;
        let (write, _) = self.begin(file * CELLS + kept..(file + 1) * CELLS, Some(0));
        let outcome = self.client.truncate(open.0.gfid(), START + (kept * CELL) as u64).await;
        self.end(write);
        self.confirm(outcome.is_ok().then_some(write).as_slice());
        self.keep(file, open, outcome)
    }

    /// Punches a hole, or makes the whole file a clone of the template.
    async fn replace(&mut self, file: usize, hole: Option<Range<usize>>) -> Outcome {
        let (handle, mut unsynced) = self.take(file).await?;
        let cells = hole.clone().unwrap_or(0..CELLS);
        let (write, _) = self.begin(
            file * CELLS + cells.start..file * CELLS + cells.end,
            Some(if hole.is_some() { 0 } else { FIRST_VALUE }),
        );
        let outcome = match hole {
            Some(cells) => handle.punch(START + (cells.start * CELL) as u64..START + (cells.end * CELL) as u64).await,
            None => copy(&self.client, TEMPLATE, &handle).await,
        };
        self.end(write);
        unsynced.extend(outcome.is_ok().then_some(write));
        self.keep(file, (handle, unsynced), outcome)
    }

    /// Asks for the marker by the name that it last had, which a cache may answer.
    async fn look_up_marker(&mut self) -> Outcome {
        let began = self.process.sim.lock().history.tick();
        match self.client.lookup(place(&self.marker.to_string())).await {
            Ok(_) => self.saw(vec![(MARKER, Some(self.marker))], began),
            Err(_) => self.marker = read_marker(&self.client).await?.unwrap_or(0),
        }
        Ok(())
    }

    /// A rename that fails may still happen at any later time, so it never ends.
    async fn rename(&mut self) -> Outcome {
        let began = self.process.sim.lock().history.tick();
        let old = read_marker(&self.client).await?;
        self.saw(vec![(MARKER, old)], began);
        let (write, value) = self.begin(MARKER..MARKER + 1, None);
        self.client.rename(place(&old.unwrap_or(0).to_string()), place(&value.to_string()), Renaming::Refuse).await?;
        self.end(write);
        self.confirm(&[write]);
        Ok(())
    }

    async fn act(&mut self, favourite: usize) -> Outcome {
        let (process, plan) = (self.process.clone(), self.process.sim.lock().plan);
        let file = if plan.roams && process.pick(0..4) == 0 { process.pick(0..FILES.len()) } else { favourite };
        let first = process.pick(0..CELLS);
        match process.pick(0..100) {
            0..45 => self.write(file, first..(first + process.pick(1..5)).min(CELLS)).await,
            45..68 => self.sync(file).await,
            68..72 if plan.truncates => self.truncate(file, first).await,
            72..76 if plan.roams => self.rename().await,
            76..80 if plan.closes_files => self.take(file).await.map(drop),
            80..82 if plan.truncates => self.replace(file, None).await,
            82..85 if plan.truncates => self.replace(file, Some(first..(first + process.pick(1..5)).min(CELLS))).await,
            85..89 => self.look_up_marker().await,
            _ => self.read(file).await,
        }
    }

    /// Works in bursts.
    async fn keep_acting(&mut self) {
        let process = self.process.clone();
        while process.phase() == Phase::Faults {
            for _ in 0..process.pick(1..12) {
                if let Err(error) = self.act(process.host % FILES.len()).await {
                    tracing::info!(%error, "a call failed");
                    break;
                }
            }
            let longest = if process.pick(0..3) == 0 { 100 } else { 4000 };
            process.pause(process.pick(1..longest) as u64).await;
        }
    }
}

/// Works and does its chores until the faults have ended, and then syncs.
pub async fn write(process: Process) {
    process.await_setup().await;
    let mut user = User::new(process.clone()).await;
    let client = user.client.clone();
    futures::join!(user.keep_acting(), chores::keep_doing(&process, &client));
    for file in 0..FILES.len() {
        let _lost_or_kept = user.sync(file).await;
    }
    let _expires_otherwise = user.client.detach().await;
    process.sim.lock().hosts[process.host].is_done = true;
}

/// Records the secondary's state whenever it has switched. It keeps the files open, and so holds leases.
pub async fn observe(process: Process) {
    process.await_setup().await;
    let (client, mut handles, mut seen) = (process.attach(1).await, Vec::new(), 0);
    while process.phase() == Phase::Faults {
        let (switches, began) = {
            let history = &mut process.sim.lock().history;
            (history.switches, history.tick())
        };
        while handles.len() < FILES.len() && switches > 0 {
            match open(&client, handles.len()).await {
                Ok(handle) => handles.push(handle),
                Err(error) if error == FsError::NotFound.into() => break,
                Err(_) => process.pause(200).await,
            }
        }
        if switches != seen
            && handles.len() == FILES.len()
            && let Ok(values) = read_all(&client, &handles).await
        {
            let history = &mut process.sim.lock().history;
            let during = began..history.tick();
            history.states.extend((history.switches == switches && history.promoted.is_none()).then_some(Sighting {
                values,
                host: process.host,
                during,
            }));
            seen = switches;
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    let _expires_otherwise = client.detach().await;
    process.sim.lock().hosts[process.host].is_done = true;
}
