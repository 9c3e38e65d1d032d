//! The state's rules, with commands applied straight to it.

mod backing;
mod notices;
mod quotas;
mod replies;

use shardvol_format::catalog::*;
use shardvol_format::stored::state::Cursor;
use shardvol_format::*;

use self::backing::{Blank, at_once};
use crate::store::Store;
use crate::{Difference, Outcome, PAGE, State};

pub(crate) fn volume(replica: usize, capacities: &[u64]) -> Volume {
    let brick = |(at, capacity): (usize, &u64)| {
        let (id, node, path) = (BrickId(at as u64), "one:1".to_owned(), format!("/bricks/{at}"));
        Brick { id, node, path, capacity: *capacity, full: false, down: false }
    };
    let (bricks, name) = (capacities.iter().enumerate().map(brick).collect(), "test".to_owned());
    Volume { id: VolumeId::random(), name, replica, bricks, ..Volume::default() }
}

const CLIENT: ClientId = ClientId(1);
const SESSION: SessionId = SessionId(1);

struct Bench {
    state: State<u64>,
    volume: VolumeId,
    position: CutId,
}

fn at(name: &str) -> Place {
    Place { parent: Gfid::ROOT, name: name.into() }
}

impl Bench {
    async fn new() -> Self {
        let volume = volume(3, &[1; 3]);
        let state = State::load(Store::open(Box::new(Blank)).await.unwrap()).await.unwrap();
        let mut bench = Self { state, volume: volume.id, position: CutId(0) };
        bench.run(AddNode { node: Node { address: "one:1".to_owned(), ..Node::default() } }).await.unwrap();
        bench.run(CreateVolume { volume }).await.unwrap();
        bench.run(StartVolume { name: "test".to_owned() }).await.unwrap();
        bench.run(Attach { client: CLIENT, volume: "test".to_owned(), process: String::new() }).await.unwrap();
        bench
    }

    async fn with_session(is_sending: bool) -> Self {
        let (mut bench, named) = (Self::new().await, Remote { address: "far:1".to_owned(), volume: "far".to_owned() });
        let credentials = Credentials { authority: vec![1], certificate: vec![2], key: vec![3] };
        let peer = Peer { named, session: SESSION, volume: VolumeId::random(), links: Vec::new(), credentials };
        let session = Box::new(Session::new(SESSION, peer, is_sending));
        bench
            .run(AddSession {
                name: "test".to_owned(),
                session,
                token: None,
                encryption: None,
                force: false,
                dry_run: false,
            })
            .await
            .unwrap();
        bench
    }

    async fn begin_stage(&mut self, to: u64) -> Stage {
        let sender = self.run(Resume { session: SESSION }).await.unwrap().sender;
        let stage = Stage { session: SESSION, sender, from: CutId(0), to: Cut { id: CutId(to), ..Cut::default() } };
        assert!(self.run(BeginStage { stage }).await.unwrap());
        stage
    }

    async fn run<O: Operation>(&mut self, operation: O) -> Outcome<O::Reply> {
        Ok(decode(&self.state.apply(None, operation.into(), Timestamp::now()).await.unwrap()?).unwrap())
    }

    fn creation(&self, at: Place, kind: Kind) -> Create {
        let new = NewInode::new(kind, 0o644);
        Create { volume: self.volume, at, gfid: Gfid::random(), new }
    }

    async fn create(&mut self, at: Place, kind: Kind) -> Gfid {
        let create = self.creation(at, kind);
        self.run(create.clone()).await.map(|_| create.gfid).unwrap()
    }

    /// A new file under a write lease, with its first shard open.
    async fn open(&mut self) -> (Leased, Opened) {
        let file = Leased { volume: self.volume, gfid: self.create(at("file"), Kind::File).await, lease: LeaseId(1) };
        self.run(TakeLease { client: CLIENT, file }).await.unwrap();
        (file, self.run(OpenShard { file, index: ShardIndex(0), staged: false, crowded: Vec::new() }).await.unwrap().0)
    }

    async fn begin_cut(&mut self, notes: Vec<Progress>) -> Outcome<Option<Cut>> {
        self.run(BeginCut { volume: self.volume, since: self.position, paused: vec![CLIENT], notes, is_lasting: false })
            .await
    }

    /// Takes a cut, moves the session to it, and returns the names that differed.
    async fn sync(&mut self) -> Vec<(String, bool)> {
        let (volume, cut) = (self.volume, self.begin_cut(Vec::new()).await.unwrap().unwrap());
        self.run(CompleteCut { volume, cut, purpose: Purpose::Session(SESSION) }).await.unwrap();
        self.create(at(&format!("after cut {}", cut.id)), Kind::File).await;
        let (cuts, cursor) = ((self.position, cut.id), Cursor::after(self.position));
        let (differences, _) = self.state.differences(volume, cuts, &cursor).await.unwrap();
        let peer = Standing { peer_cut: cut.id, ..Standing::default() };
        self.run(MoveSession { session: SESSION, peer, keep: false, traffic: Traffic::default() }).await.unwrap();
        self.position = cut.id;
        let name = |row: Difference| match row.part {
            Part::Entry(name) => Some((String::from_utf8(name).unwrap(), row.new.is_some())),
            _ => None,
        };
        differences.into_iter().filter_map(name).collect()
    }

    async fn names(&mut self) -> Vec<Vec<u8>> {
        let entries = self.state.list_directory(self.volume, Gfid::ROOT, Vec::new(), PAGE).await.unwrap();
        entries.into_iter().map(|(name, _)| name).collect()
    }
}

fn progress(file: Leased, opened: &Opened, sequence: u64) -> Progress {
    let written = Written { writes: sequence, reserved: 0, size: sequence * 100, mtime: Timestamp::now() };
    Progress { file, written, shards: vec![(opened.shard.index, Version::new(opened.generation, sequence), 1)] }
}

#[test]
fn a_repeated_request_acts_once() {
    at_once(async {
        let mut bench = Bench::new().await;
        let (request, create) = (Some(RequestId::random()), bench.creation(at("a"), Kind::File));
        let first = bench.state.apply(request, create.clone().into(), Timestamp::now()).await.unwrap();
        bench.run(Remove { volume: bench.volume, at: at("a"), directory: false, only: None }).await.unwrap();
        assert_eq!(bench.state.apply(request, create.into(), Timestamp::now()).await.unwrap(), first);
        assert!(first.is_ok() && bench.names().await.is_empty());
    });
}

#[test]
fn a_removal_that_names_its_file_spares_another_and_one_that_is_being_written() {
    at_once(async {
        let mut bench = Bench::new().await;
        let (volume, idle, written) =
            (bench.volume, bench.create(at("idle"), Kind::File).await, bench.open().await.0.gfid);
        let idle_time = bench.state.inode(volume, idle).await.unwrap().mtime;
        let written_time = bench.state.inode(volume, written).await.unwrap().mtime;
        let removal = |name, seen| Remove { volume, at: at(name), directory: false, only: Some(seen) };
        for (name, seen) in
            [("idle", (written, idle_time)), ("idle", (idle, Timestamp::default())), ("file", (written, written_time))]
        {
            assert_eq!(bench.run(removal(name, seen)).await, Err(CatalogError::SourceChanged));
        }
        assert_eq!(bench.run(removal("idle", (idle, idle_time))).await, Ok(idle));
    });
}

#[test]
fn a_refused_command_leaves_no_trace() {
    at_once(async {
        let mut bench = Bench::new().await;
        let (volume, outer) = (bench.volume, bench.create(at("outer"), Kind::Directory).await);
        let inner = bench.create(Place { parent: outer, ..at("inner") }, Kind::Directory).await;
        let file = bench.create(at("file"), Kind::File).await;
        let rename = |from, to| Rename { volume, from, to, how: Renaming::Replace };
        assert_eq!(
            bench.run(rename(at("outer"), Place { parent: inner, ..at("x") })).await,
            Err(FsError::Invalid.into())
        );
        assert_eq!(bench.run(rename(at("file"), at("outer"))).await, Err(FsError::IsDirectory.into()));
        assert_eq!(
            bench.run(Remove { volume, at: at("outer"), directory: true, only: None }).await,
            Err(FsError::NotEmpty.into())
        );
        assert_eq!(bench.run(Link { volume, at: at("outer"), gfid: file }).await, Err(FsError::Exists.into()));
        assert_eq!(bench.state.inode(volume, file).await.unwrap().links, 1);

        let pairs = vec![("read-only".to_owned(), "on".to_owned()), ("nonsense".to_owned(), "1".to_owned())];
        assert!(bench.run(SetOptions { name: "test".to_owned(), pairs }).await.is_err());
        assert!(bench.state.site().volume(volume).unwrap().volume.reconfigured.is_empty());
    });
}

#[test]
fn a_file_has_at_most_65000_names() {
    at_once(async {
        let mut bench = Bench::new().await;
        let (volume, gfid) = (bench.volume, bench.create(at("file"), Kind::File).await);
        crate::files::change_inode(bench.state.context(), volume, gfid, |inode| inode.links = 64_999).await.unwrap();
        bench.run(Link { volume, at: at("last"), gfid }).await.unwrap();
        assert_eq!(bench.run(Link { volume, at: at("more"), gfid }).await, Err(FsError::TooManyLinks.into()));
    });
}

#[test]
fn two_cuts_differ_by_state_and_not_by_what_happened_between() {
    at_once(async {
        let mut bench = Bench::with_session(true).await;
        let volume = bench.volume;
        bench.create(at("a"), Kind::File).await;
        assert_eq!(bench.sync().await, [("a".to_owned(), true)]);
        for (from, to) in [("a", "b"), ("b", "c")] {
            bench.run(Rename { volume, from: at(from), to: at(to), how: Renaming::Refuse }).await.unwrap();
        }
        let expected = [("a", false), ("after cut 1", true), ("c", true)].map(|(name, is)| (name.to_owned(), is));
        assert_eq!(bench.sync().await, expected);
        assert_eq!(
            crate::tree::lineage(&mut bench.state.context().store, &(volume, Gfid::ROOT, Part::Entry(b"a".to_vec())))
                .await
                .unwrap(),
            []
        );
    });
}

#[test]
fn recovery_takes_back_what_a_cut_noted_and_no_brick_got() {
    at_once(async {
        let mut bench = Bench::with_session(true).await;
        let (volume, (file, opened)) = (bench.volume, bench.open().await);
        bench.run(Report { progress: progress(file, &opened, 2) }).await.unwrap();
        bench.begin_cut(vec![progress(file, &opened, 9)]).await.unwrap();
        bench.run(Detach { client: CLIENT }).await.unwrap();
        assert_eq!(bench.begin_cut(Vec::new()).await, Err(CatalogError::CutDropped));
        assert_eq!(
            bench.run(CloseFile { file, written: None, shards: Vec::new() }).await,
            Err(CatalogError::LeaseLost)
        );

        let Opened { shard, generation, .. } = opened;
        let recover = |sequence| {
            let closed = Closed {
                shard,
                generation,
                blocks: 1,
                version: Version::new(generation, sequence),
                laggards: Vec::new(),
            };
            Recover { file, size: 150, shards: vec![closed] }
        };
        assert!(bench.run(recover(1)).await.is_err(), "that is less than was reported as durable");
        bench.run(recover(3)).await.unwrap();
        assert_eq!(bench.state.inode(volume, file.gfid).await.unwrap().size, 200);
        assert_eq!(bench.state.shard_page(volume, file.gfid, 0).await.unwrap()[0].1.version.sequence, 3);
    });
}

#[test]
fn recovered_blocks_use_up_their_reservation() {
    at_once(async {
        let mut bench = Bench::new().await;
        let (file, opened) = bench.open().await;
        let mut progress = progress(file, &opened, 1);
        progress.written.reserved = 9;
        bench.run(Report { progress }).await.unwrap();
        bench.run(Detach { client: CLIENT }).await.unwrap();
        let Opened { shard, generation, .. } = opened;
        let closed =
            Closed { shard, generation, blocks: 4, version: Version::new(generation, 2), laggards: Vec::new() };
        bench.run(Recover { file, size: 4 * BLOCK as u64, shards: vec![closed] }).await.unwrap();
        let Inode { blocks, reserved, .. } = bench.state.inode(bench.volume, file.gfid).await.unwrap();
        assert_eq!((blocks, reserved), (4, 6));
    });
}

#[test]
fn a_cut_in_transit_pins_its_data_until_it_is_unpinned() {
    at_once(async {
        let mut bench = Bench::with_session(true).await;
        let (volume, (file, opened)) = (bench.volume, bench.open().await);
        let cut = bench.begin_cut(vec![progress(file, &opened, 2)]).await.unwrap().unwrap();
        bench.run(CompleteCut { volume, cut, purpose: Purpose::Session(SESSION) }).await.unwrap();
        bench.run(Report { progress: progress(file, &opened, 5) }).await.unwrap();
        for expected in [[false, true, false, true, true], [false, false, false, true, true]] {
            let retention = bench.state.retention(volume, BrickId(0), opened.shard).await.unwrap();
            assert_eq!(
                [1, 2, 4, 5, 6].map(|sequence| retention.keeps(Version::new(opened.generation, sequence))),
                expected
            );
            bench.run(Unpin { session: SESSION }).await.unwrap();
        }
    });
}

#[test]
fn a_shard_that_arrived_for_a_cut_that_was_given_up_is_the_start_for_the_next() {
    at_once(async {
        let (mut bench, shard) =
            (Bench::with_session(false).await, ShardId { gfid: Gfid::random(), index: ShardIndex(0) });
        let label = |sequence| Label { origin: Generation(7), version: Version::new(Generation(7), sequence) };
        let mut starts = Vec::new();
        let tries = [
            (label(3), 0),
            (label(3), 0),
            (label(5), 9),
            (label(5), 0),
            (Label { origin: Generation(9), ..label(6) }, 0),
        ];
        for (to, (label, edge)) in (1..).zip(tries) {
            let (stage, offer) = (
                bench.begin_stage(to).await,
                Offer { shard, label, from: None, shard_size: 4 << 20, file_size: 0, kin: None, path: Vec::new() },
            );
            let Staging::Open(intake) = bench.run(OpenStaged { stage, offer }).await.unwrap() else {
                starts.push("done".to_owned());
                continue;
            };
            let Intake { opened: Opened { generation, base, .. }, have, .. } = *intake;
            starts.push(format!(
                "{} to block {}, then {}, on {}",
                have.below.sequence, have.edge, have.above.sequence, base.sequence
            ));
            let closed =
                Closed { shard, generation, blocks: 1, version: Version::new(generation, to), laggards: Vec::new() };
            let have = if edge == 0 { Have::all_of(label) } else { Have { edge, below: label.version, ..have } };
            bench.run(StageShard { stage, have, closed }).await.unwrap();
        }
        let nothing = "0 to block 0, then 0, on 0";
        assert_eq!(starts, [nothing, "done", "3 to block 0, then 3, on 1", "5 to block 9, then 3, on 3", nothing]);
    });
}

#[test]
fn a_secondary_shows_only_the_rows_of_a_published_cut() {
    at_once(async {
        let mut bench = Bench::with_session(false).await;
        assert_eq!(bench.run(bench.creation(at("a"), Kind::File)).await, Err(FsError::ReadOnly.into()));

        let mut stages = Vec::new();
        for (name, to) in [("first", 1), ("second", 2)] {
            let stage = bench.begin_stage(to).await;
            let value = Some(encode(&Child { gfid: Gfid::random(), kind: Kind::File }).into());
            let rows = vec![Row { gfid: Gfid::ROOT, part: Part::Entry(name.into()), value }];
            bench.run(StageRows { stage, rows }).await.unwrap();
            assert!(bench.names().await.is_empty());
            stages.push(stage);
        }
        assert_eq!(bench.run(Publish { stage: stages[0] }).await, Err(CatalogError::Superseded));
        bench.run(Publish { stage: stages[1] }).await.unwrap();
        assert_eq!(bench.names().await, [b"second"]);
    });
}

#[test]
fn a_version_that_a_snapshot_needs_is_healed_while_its_shard_is_open() {
    at_once(async {
        let mut bench = Bench::new().await;
        let (volume, (file, Opened { shard, generation, .. })) = (bench.volume, bench.open().await);
        let (brick, version) = (BrickId(1), Version::new(generation, 2));
        let shards = vec![Closed { shard, generation, version, blocks: 1, laggards: Vec::new() }];
        bench.run(CloseFile { file, written: None, shards }).await.unwrap();
        let (cut, purpose) =
            (bench.begin_cut(Vec::new()).await.unwrap().unwrap(), Purpose::Snapshot(Snapshot::new("s".to_owned())));
        bench.run(CompleteCut { volume, cut, purpose }).await.unwrap();
        bench.run(TakeLease { client: CLIENT, file }).await.unwrap();
        bench.run(OpenShard { file, index: shard.index, staged: false, crowded: Vec::new() }).await.unwrap();
        assert_eq!(bench.state.holdings(volume, brick, Bookmark::default()).await.unwrap().0[0].rows.len(), 2);
        bench.run(Lacks { volume, shard, brick, version: Some(version) }).await.unwrap();
        let lagging = bench.state.lagging(volume, None).await.unwrap().remove(0);
        assert_eq!(
            (lagging.row.version, lagging.row.laggards[0].brick, lagging.open.is_none()),
            (version, brick, true)
        );
    });
}

#[test]
fn no_name_from_a_client_or_another_site_leads_out_of_its_directory() {
    at_once(async {
        let (mut primary, mut secondary) = (Bench::new().await, Bench::with_session(false).await);
        let stage = secondary.begin_stage(1).await;
        for name in ["..", ".", "../x", "/etc", "a\0b"] {
            assert_eq!(primary.run(primary.creation(at(name), Kind::File)).await, Err(FsError::Invalid.into()));
            let value = Some(encode(&Child { gfid: Gfid::random(), kind: Kind::File }).into());
            let rows = vec![Row { gfid: Gfid::ROOT, part: Part::Entry(name.into()), value }];
            assert_eq!(secondary.run(StageRows { stage, rows }).await, Err(FsError::Invalid.into()));
        }
    });
}

#[test]
fn a_token_works_once_within_a_day_and_goes_with_its_maker() {
    at_once(async {
        let (mut bench, maker) = (Bench::new().await, HolderId(9));
        let mut change = async |hours: u64, change| {
            let time = Timestamp::default().plus(std::time::Duration::from_hours(hours));
            bench.state.apply(None, ChangeTrust { change }.into(), time).await.unwrap().map(drop)
        };
        let pass = Pass { holder: maker, access: Access::Admin, life: 1, expires: Timestamp::default() };
        change(0, TrustChange::Record { name: "maker".to_owned(), pass }).await.unwrap();
        for (id, maker) in [(1, None), (2, None), (3, Some(maker))] {
            change(0, TrustChange::Invite { id: InvitationId(id), grant: Admission::Node, maker }).await.unwrap();
        }
        change(0, TrustChange::Revoke { name: "maker".to_owned() }).await.unwrap();
        let (enrol, bad) = (|id| TrustChange::Enrol { id: InvitationId(id) }, Err(TrustError::BadToken.into()));
        assert_eq!(change(23, TrustChange::Admit { id: InvitationId(1) }).await, bad, "it is a node's");
        assert_eq!(change(23, enrol(1)).await, Ok(()));
        assert_eq!([change(23, enrol(1)).await, change(23, enrol(3)).await], [bad.clone(), bad.clone()]);
        assert_eq!(change(25, enrol(2)).await, bad);
    });
}

#[test]
fn a_shard_that_is_coded_before_its_cut_is_whole_need_not_arrive_again() {
    at_once(async {
        let (mut bench, shard) =
            (Bench::with_session(false).await, ShardId { gfid: Gfid::random(), index: ShardIndex(0) });
        let (volume, label) = (bench.volume, Label { origin: Generation(7), version: Version::new(Generation(7), 3) });
        bench.state.context().volume_mut(volume).unwrap().volume.code = Code::new(3, 1).ok();
        let offer = Offer { shard, label, from: None, shard_size: 4 << 20, file_size: 0, kin: None, path: Vec::new() };
        let stage = bench.begin_stage(1).await;
        let Ok(Staging::Open(intake)) = bench.run(OpenStaged { stage, offer: offer.clone() }).await else { panic!() };
        let (generation, version) = (intake.opened.generation, Version::new(intake.opened.generation, 1));
        let closed = Closed { shard, generation, blocks: 1, version, laggards: Vec::new() };
        bench.run(StageShard { stage, have: Have::all_of(label), closed }).await.unwrap();

        let changed = bench.state.warm_shards(volume, None).await.unwrap().0[0].1.changed;
        bench.run(Finalize { volume, shards: vec![(shard, changed)] }).await.unwrap();
        bench.run(ExpectCopies { volume, shards: vec![shard] }).await.unwrap();
        let proofs = bench.state.stray(volume, shard).await.unwrap().unwrap().errands.remove(0).witnesses;
        let Proof { piece, brick, .. } = proofs[0];
        for (count, is_replicated) in [(2, true), (3, false)] {
            bench.run(Relocate { volume, shards: vec![shard], proofs: proofs[..count].to_vec() }).await.unwrap();
            assert_eq!(bench.state.retention(volume, brick, shard).await.unwrap().keeps(version), is_replicated);
        }
        bench.run(ExpectCopies { volume, shards: Vec::new() }).await.unwrap();

        let stage = bench.begin_stage(2).await;
        assert!(bench.state.retention(volume, brick, piece).await.unwrap().keeps(version));
        assert_eq!(bench.run(OpenStaged { stage, offer }).await, Ok(Staging::Done));
    });
}
