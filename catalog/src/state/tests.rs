//! The state together with what a node keeps beside it: the alarm, watches and claims.

use shardvol_format::catalog::*;
use shardvol_format::*;

use super::{Alarm, Arc, Batch, Fault, Outcome, State, Store};
use crate::leader::Claims;
use crate::store::Memory;

const CLIENT: ClientId = ClientId(1);
const OVER: CatalogError = CatalogError::Fs(FsError::QuotaExceeded);
const ASK_ANOTHER: CatalogError = CatalogError::NotLeader { leader: None };

pub(crate) fn volume(replica: usize, capacities: &[u64]) -> Volume {
    let brick = |(at, capacity): (usize, &u64)| {
        let (id, node, path) = (BrickId(at as u64), "one:1".to_owned(), format!("/bricks/{at}"));
        Brick { id, node, path, capacity: *capacity, full: false, down: false }
    };
    let (bricks, name) = (capacities.iter().enumerate().map(brick).collect(), "test".to_owned());
    Volume { id: VolumeId::random(), name, replica, bricks, ..Volume::default() }
}

pub(super) fn with_quirk(mut batch: Batch, quirk: Option<fn(Command) -> Command>) -> Batch {
    if let Some(quirk) = quirk {
        batch.proposals.iter_mut().for_each(|proposal| proposal.command = quirk(proposal.command.clone()));
    }
    batch
}

fn at(name: &str) -> Place {
    Place { parent: Gfid::ROOT, name: name.into() }
}

fn entry(command: impl Into<Command>) -> Batch {
    let proposal = crate::Proposal { request: None, author: None, term: 1, command: command.into() };
    Batch { time: Timestamp::now(), proposals: vec![proposal] }
}

struct Bench {
    state: State,
    memory: Memory,
    alarm: Alarm,
    volume: VolumeId,
}

impl Bench {
    async fn new() -> Self {
        let volume = volume(3, &[1; 3]);
        let mut bench =
            Self { state: State::default(), memory: Memory::default(), alarm: Alarm::default(), volume: volume.id };
        bench.start().await;
        bench.run(RaiseOpVersion { to: OpVersion::SECOND }).await.unwrap();
        bench.run(AddNode { node: Node { address: "one:1".to_owned(), ..Node::default() } }).await.unwrap();
        bench.run(CreateVolume { volume }).await.unwrap();
        bench.run(StartVolume { name: "test".to_owned() }).await.unwrap();
        bench.run(Attach { client: CLIENT, volume: "test".to_owned(), process: String::new() }).await.unwrap();
        bench
    }

    /// Goes on from what has been flushed, with nothing in its cache.
    async fn start(&mut self) {
        self.state = State::load(Store::open(Box::new(self.memory.clone())).await.unwrap()).await.unwrap();
        self.state.enter_service(Arc::default(), self.alarm.clone());
    }

    async fn run<O: Operation>(&mut self, operation: O) -> Outcome<O::Reply> {
        let index = self.state.applied.last.map_or(0, |last| last.index + 1);
        self.state.applied_mut().last = Some(openraft::LogId { index, ..Default::default() });
        let reply = self.state.apply_batch(1, index, entry(operation)).await.unwrap().remove(0);
        Ok(decode(&reply?).unwrap())
    }

    async fn create(&mut self, at: Place, kind: Kind) -> Gfid {
        let gfid = Gfid::random();
        self.run(Create { volume: self.volume, at, gfid, new: NewInode::new(kind, 0o644) }).await.unwrap();
        gfid
    }

    /// Spoils the stored inode of one file among many, and returns that file.
    async fn rot_a_file(&mut self) -> Gfid {
        let mut files = Vec::new();
        for number in 0..100 {
            files.push(self.create(at(&number.to_string()), Kind::File).await);
        }
        files.sort();
        self.state.flush().await.unwrap();
        let key = stored::tables::TREE.encode(&(self.volume, files[50], Part::Inode));
        self.memory.tamper(&key, |record| Some(stored::checks::Record { checksum: Some(0), ..record }));
        self.start().await;
        files[50]
    }

    async fn enable(&mut self) {
        self.run(SwitchQuotas { volume: self.volume, on: true }).await.unwrap();
        while !self.run(AdvanceCensus { volume: self.volume }).await.unwrap() {}
    }

    async fn limit(&mut self, directory: Gfid, measure: Measure, hard: u64) {
        let limit = Some(Limit { hard, soft_percent: 80 });
        self.run(SetLimit { volume: self.volume, directory, measure, limit }).await.unwrap();
    }

    async fn lease(&mut self, gfid: Gfid) -> Outcome<Leased> {
        let file = Leased { volume: self.volume, gfid, lease: LeaseId(1) };
        self.run(TakeLease { client: CLIENT, file }).await.map(|()| file)
    }

    /// Closes a file with this many blocks in its first shard.
    async fn close_with(&mut self, file: Leased, blocks: u32) {
        let open = OpenShard { file, index: ShardIndex(0), staged: false, crowded: Vec::new() };
        let (Opened { shard, generation, .. }, _) = self.run(open).await.unwrap();
        let closed = Closed { shard, generation, version: Version::new(generation, 1), blocks, laggards: Vec::new() };
        self.run(CloseFile { file, written: None, shards: vec![closed] }).await.unwrap();
    }
}

#[tokio::test]
async fn a_read_that_meets_damage_raises_the_alarm_and_is_the_last_answer() {
    let mut bench = Bench::new().await;
    let (volume, rotten) = (bench.volume, bench.rot_a_file().await);
    assert!(bench.state.inode(volume, Gfid::ROOT).await.is_ok());
    assert_eq!(bench.state.inode(volume, rotten).await, Err(ASK_ANOTHER));
    let cause = "a record of table 5 fails its checksum".to_owned();
    assert_eq!(bench.alarm.fault(), Some(Fault::Damaged { cause }));
    assert_eq!(bench.state.inode(volume, Gfid::ROOT).await, Err(ASK_ANOTHER));
}

#[tokio::test]
async fn a_command_that_meets_damage_raises_the_alarm_and_is_no_refusal() {
    let mut bench = Bench::new().await;
    let gfid = bench.rot_a_file().await;
    let change = SetAttributes { volume: bench.volume, gfid, change: AttributeChange::default() };
    let cause = "a record of table 5 fails its checksum".to_owned();
    let applied = bench.state.apply_batch(1, 1000, entry(change)).await;
    assert_eq!(applied, Err(CatalogError::Storage { cause: cause.clone() }));
    assert_eq!(bench.alarm.fault(), Some(Fault::Damaged { cause }));
}

#[tokio::test]
async fn an_alarm_from_elsewhere_stops_answers_and_writes() {
    let mut bench = Bench::new().await;
    bench.alarm.raise(Fault::Diverged { index: 3 });
    assert_eq!(bench.state.inode(bench.volume, Gfid::ROOT).await, Err(ASK_ANOTHER));
    assert!(bench.state.view().await.is_err());
    assert!(bench.state.apply_batch(1, 1000, entry(NewGeneration {})).await.is_err());
    assert!(bench.state.flush().await.is_err() && bench.memory.records().is_empty());
}

#[tokio::test]
async fn a_lease_that_is_left_to_recovery_is_counted() {
    let mut bench = Bench::new().await;
    let gfid = bench.create(at("file"), Kind::File).await;
    let file = bench.lease(gfid).await.unwrap();
    bench.run(OpenShard { file, index: ShardIndex(0), staged: false, crowded: Vec::new() }).await.unwrap();
    assert_eq!(bench.state.abandonments, 0);
    bench.run(Abandon { file }).await.unwrap();
    assert_eq!(bench.state.abandonments, 1);
}

#[tokio::test]
async fn writers_are_refused_only_for_what_others_have_and_are_never_promised_the_same_room() {
    let (mut bench, mut claims, mut files) = (Bench::new().await, Claims::default(), Vec::new());
    bench.enable().await;
    let limited = bench.create(at("limited"), Kind::Directory).await;
    bench.limit(limited, Measure::Bytes, 1000 * BLOCK as u64).await;
    for (parent, name) in [(limited, "one"), (limited, "two"), (Gfid::ROOT, "outside")] {
        let gfid = bench.create(Place { parent, ..at(name) }, Kind::File).await;
        files.push(bench.lease(gfid).await.unwrap());
    }
    let mut claim = async |bench: &mut Bench, at: usize, blocks| {
        claims.grant(&mut bench.state, ClaimRoom { file: files[at], blocks, writes: 1 }).await
    };
    assert_eq!(claim(&mut bench, 2, 50_000).await, Ok(52_048));
    assert_eq!(claim(&mut bench, 0, 600).await, Ok(650));
    assert_eq!(claim(&mut bench, 1, 270).await, Ok(280));
    assert_eq!(claim(&mut bench, 1, 400).await, Ok(400));
    assert_eq!(claim(&mut bench, 1, 401).await, Err(OVER));
    bench.close_with(files[0], 100).await;
    assert_eq!(claim(&mut bench, 1, 900).await, Ok(900));
    assert_eq!(claim(&mut bench, 1, 901).await, Err(OVER));
    assert_eq!(claim(&mut bench, 0, 1).await, Err(CatalogError::LeaseLost));
}
