//! Accounts against a count from scratch.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use shardvol_format::stored::rows::Account;
use shardvol_format::stored::state::NOW;

use super::*;
use crate::quotas::{charge, has_quotas};

const OVER: CatalogError = CatalogError::Fs(FsError::QuotaExceeded);

impl Bench {
    async fn enable(&mut self) {
        self.run(SwitchQuotas { volume: self.volume, on: true }).await.unwrap();
        self.finish_census(self.volume).await;
    }

    async fn finish_census(&mut self, volume: VolumeId) {
        while !self.run(AdvanceCensus { volume }).await.unwrap() {}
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

    async fn rows(&mut self, volume: VolumeId) -> Vec<Row> {
        let (mut rows, mut after) = (Vec::new(), None);
        loop {
            let (page, following) = self.state.walk(volume, NOW, after).await.unwrap();
            rows.extend(page);
            after = following;
            if after.is_none() {
                return rows;
            }
        }
    }

    /// Checks that each named inode counts where it has a name, and that each account is the sum of what is below it.
    async fn audit(&mut self, volume: VolumeId) {
        let (mut inodes, mut accounts, mut names) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        let mut aliases = Vec::new();
        for Row { gfid, part, value } in self.rows(volume).await {
            let value = value.unwrap();
            match part {
                Part::Inode => drop(inodes.insert(gfid, decode::<Inode>(&value).unwrap())),
                Part::Entry(name) => drop(names.insert((gfid, name), decode::<Child>(&value).unwrap().gfid)),
                Part::Quota(QuotaPart::Account) => drop(accounts.insert(gfid, decode::<Account>(&value).unwrap())),
                Part::Quota(QuotaPart::Alias(directory, name)) => aliases.push(((directory, name), gfid)),
                _ => {}
            }
        }
        let named = inodes.iter().filter(|(gfid, inode)| **gfid != Gfid::ROOT && inode.links > 0);
        aliases.extend(named.map(|(gfid, inode)| ((inode.parent, inode.name.clone()), *gfid)));
        aliases.sort();
        assert!(aliases == Vec::from_iter(names), "homes and aliases are not the names");
        let mut sums = BTreeMap::<Gfid, Usage>::new();
        for (gfid, inode) in &inodes {
            let (first, usage) = charge(*gfid, inode);
            let parent = |at: &Gfid| inodes.get(at).map_or_else(|| accounts[at].parent, |inode| inode.parent);
            for at in std::iter::successors(Some(first), |at| (*at != Gfid::ROOT).then(|| parent(at))) {
                let Usage { blocks, files, directories, removed } = sums.entry(at).or_default();
                (*blocks, *files) = (*blocks + usage.blocks, *files + usage.files);
                (*directories, *removed) = (*directories + usage.directories, *removed + usage.removed);
            }
        }
        assert_eq!(BTreeMap::from_iter(accounts.iter().map(|(gfid, account)| (*gfid, account.usage))), sums);
    }

    /// Tries one of the commands that change what is where. Many are refused.
    async fn churn(&mut self, rng: &mut impl Rng, directories: &mut Vec<Gfid>, files: &mut Vec<Gfid>) {
        let mut place =
            || Place { parent: *directories.choose(rng).unwrap(), name: vec![rng.random_range(b'a'..b'e')] };
        let (volume, at, to, gfid) = (self.volume, place(), place(), *files.choose(rng).unwrap());
        let how = *[Renaming::Replace, Renaming::Exchange].choose(rng).unwrap();
        match rng.random_range(0..20) {
            0..2 => {
                let create = self.creation(at, Kind::Directory);
                directories.extend(self.run(create.clone()).await.map(|_| create.gfid));
            }
            kind @ 2..6 => {
                let create = self.creation(if kind == 2 { Place { name: Vec::new(), ..at } } else { at }, Kind::File);
                files.extend(self.run(create.clone()).await.map(|_| create.gfid));
            }
            6..10 => drop(self.run(Link { volume, at, gfid }).await),
            10..13 => drop(self.run(Rename { volume, from: at, to, how }).await),
            13..17 => drop(self.run(Remove { volume, at, directory: rng.random(), only: None }).await),
            17 if rng.random() => self.run(Destroy { volume, orphans: vec![gfid] }).await.unwrap(),
            17 => self.run(CountAgain { volume, orphans: vec![gfid] }).await.unwrap(),
            _ => {
                if let Ok(file) = self.lease(gfid).await {
                    self.close_with(file, rng.random_range(0..100)).await;
                }
            }
        }
    }
}

#[test]
fn accounts_stay_true_whatever_is_done_before_during_and_after_the_count() {
    at_once(async {
        let (mut bench, rng) = (Bench::new().await, &mut rand::rngs::StdRng::seed_from_u64(1));
        let (volume, mut directories) = (bench.volume, vec![Gfid::ROOT]);
        let mut files = vec![bench.create(at("a"), Kind::File).await];
        let snapshot = Snapshot::new("half".to_owned());
        // The first round only makes a tree of several pages.
        for round in 0..4 {
            for _ in 0..if round == 0 { 4000 } else { 200 } {
                bench.churn(rng, &mut directories, &mut files).await;
            }
            match round {
                0 => {
                    let is_quotas = |row: &Row| matches!(row.part, Part::Quota(_));
                    assert!(!bench.rows(volume).await.iter().any(is_quotas));
                    bench.run(SwitchQuotas { volume, on: true }).await.unwrap();
                }
                _ => assert_eq!(bench.run(AdvanceCensus { volume }).await, Ok(false), "it goes a page at a time"),
            }
        }
        let cut = bench.begin_cut(Vec::new()).await.unwrap().unwrap();
        bench.run(CompleteCut { volume, cut, purpose: Purpose::Snapshot(snapshot.clone()) }).await.unwrap();
        bench.finish_census(volume).await;
        bench.audit(volume).await;
        for _ in 0..1500 {
            bench.churn(rng, &mut directories, &mut files).await;
        }
        bench.audit(volume).await;

        let clone = VolumeId::random();
        bench.run(CloneSnapshot { volume, snapshot: snapshot.id, clone, name: "clone".to_owned() }).await.unwrap();
        bench.run(SwitchQuotas { volume, on: false }).await.unwrap();
        bench.finish_census(volume).await;
        assert!(!bench.rows(volume).await.iter().any(|row| matches!(row.part, Part::Quota(_))));
        bench.run(Detach { client: CLIENT }).await.unwrap();
        bench.run(StopVolume { name: "test".to_owned() }).await.unwrap();
        bench.run(RestoreSnapshot { volume, snapshot: snapshot.id }).await.unwrap();
        for volume in [clone, volume] {
            while !bench.run(Advance { volume }).await.unwrap() {}
            assert!(has_quotas(bench.state.site(), volume) && bench.state.is_census_due(volume).await.unwrap());
            bench.finish_census(volume).await;
            bench.audit(volume).await;
        }
    });
}

#[test]
fn a_removal_gives_room_at_once_and_a_file_that_stays_open_takes_it_back_where_it_was() {
    at_once(async {
        let mut bench = Bench::new().await;
        bench.enable().await;
        let (volume, outer) = (bench.volume, bench.create(at("outer"), Kind::Directory).await);
        let inner = bench.create(Place { parent: outer, ..at("inner") }, Kind::Directory).await;
        let gfid = bench.create(Place { parent: inner, ..at("file") }, Kind::File).await;
        let file = bench.lease(gfid).await.unwrap();
        bench.close_with(file, 10).await;
        bench.limit(outer, Measure::Bytes, 10 * BLOCK as u64).await;
        bench.limit(inner, Measure::Objects, 1).await;
        let create = |bench: &Bench, name| bench.creation(Place { parent: outer, ..at(name) }, Kind::File);
        assert_eq!(bench.run(create(&bench, "inner")).await, Err(FsError::Exists.into()));
        assert_eq!(bench.run(create(&bench, "one")).await, Err(OVER));
        bench
            .run(Remove { volume, at: Place { parent: inner, ..at("file") }, directory: false, only: None })
            .await
            .unwrap();
        bench
            .run(Remove { volume, at: Place { parent: outer, ..at("inner") }, directory: true, only: None })
            .await
            .unwrap();
        bench.run(create(&bench, "one")).await.unwrap();
        bench.run(CountAgain { volume, orphans: vec![gfid] }).await.unwrap();
        assert_eq!(bench.run(create(&bench, "two")).await, Err(OVER));
        bench.run(Destroy { volume, orphans: vec![gfid] }).await.unwrap();
        bench.run(create(&bench, "two")).await.unwrap();
        assert_eq!(
            bench.state.quotas(volume, Gfid::default()).await.unwrap().len(),
            1,
            "a limit goes with its directory"
        );
        bench.audit(volume).await;
    });
}
