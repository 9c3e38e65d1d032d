use std::collections::BTreeMap;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use shardvol_catalog_state::store::OwnTable;
use shardvol_format::catalog::CatalogError;
use shardvol_format::stored::checks::Record;
use shardvol_format::stored::tables::Table;

use super::*;
use crate::alarm::Fault;
use crate::database::storage;

const NUMBERS: OwnTable<(u64, u64), u64> = OwnTable::unchecked(Table::new(9));

/// Compares a store with a map. Half-way it begins to keep checksums, a few records at a time.
async fn behaves_as_one_map(mut store: Store) {
    let (mut model, mut marked) = (BTreeMap::new(), BTreeMap::new());
    let mut rng = StdRng::seed_from_u64(1);
    for step in 0..6000 {
        let key = (rng.random_range(254..257), rng.random_range(0..30));
        match rng.random_range(0..100) {
            0..3 => {
                if step > 2000 {
                    store.begin_checks();
                    store.chain_more(3).await.unwrap();
                }
                store.flush().await.unwrap();
                let expected = model.len() + usize::from(store.last_mark().is_some());
                assert_eq!(walk::verify(store.view().await.unwrap()).await, Ok(expected as u64));
                if rng.random() {
                    store.forget_cache();
                }
                marked = model.clone();
            }
            3..7 => {
                store.roll_back();
                model = marked.clone();
            }
            7..25 => {
                store.sum().await.unwrap();
                store.mark();
                marked = model.clone();
            }
            25..60 => {
                store.put(NUMBERS, &key, &step);
                model.insert(key, step);
            }
            _ => {
                store.delete(NUMBERS, &key);
                model.remove(&key);
            }
        }
        let (key, limit) = ((key.0, rng.random_range(0..30)), rng.random_range(1..8));
        assert_eq!(store.get(NUMBERS, &key).await.unwrap(), model.get(&key).copied());
        let expected: Vec<_> =
            model.range((key.0, key.1 + 1)..(key.0 + 1, 0)).map(|(k, v)| (*k, *v)).take(limit).collect();
        assert_eq!(store.scan(NUMBERS.under(&key.0).after(Some(&key)), limit).await.unwrap(), expected);
    }
    assert!(store.is_checked());
}

#[tokio::test]
async fn written_and_unwritten_records_read_as_one_map() {
    let folder = tempfile::tempdir().unwrap();
    let file = StateFile::open(&folder.path().join("state.db")).await.unwrap();
    behaves_as_one_map(Store::open(Box::new(file)).await.unwrap()).await;
    behaves_as_one_map(Store::open(Box::new(Memory::default())).await.unwrap()).await;
}

/// Has the even keys below 80, each with itself as its value.
async fn checked() -> (Store, Memory) {
    let memory = Memory::default();
    let mut store = Store::open(Box::new(memory.clone())).await.unwrap();
    store.begin_checks();
    store.chain_more(1).await.unwrap();
    (0..80).step_by(2).for_each(|number| store.put(NUMBERS, &(1, number), &number));
    store.flush().await.unwrap();
    (store, memory)
}

/// Every read gives the right answer or fails, and the walk fails.
async fn assert_noticed(memory: &Memory, what: &str) {
    assert!(walk::verify(Box::new(memory.clone())).await.is_err(), "{what}");
    for number in 0..82 {
        let Ok(mut store) = Store::open(Box::new(memory.clone())).await else { return };
        if let Ok(found) = store.get(NUMBERS, &(1, number)).await {
            assert_eq!(found, (number % 2 == 0 && number < 80).then_some(number), "{what}");
        }
        if let Ok(found) = store.scan(NUMBERS.under(&1u64).from(&(1u64, number)), 3).await {
            let expected = (number.next_multiple_of(2)..80).step_by(2).take(3);
            assert_eq!(found, Vec::from_iter(expected.map(|number| ((1, number), number))), "{what}");
        }
    }
}

#[tokio::test]
async fn a_changed_key_or_value_or_a_lost_record_gives_no_wrong_answer() {
    type Change = fn(Record) -> Option<Record>;
    fn flip(mut record: Record, from_end: usize, bits: u8) -> Option<Record> {
        let at = record.key.len().saturating_sub(from_end);
        record.key[at] ^= bits;
        Some(record)
    }
    let changes: [(&str, Change); 6] = [
        ("lost", |_| None),
        ("a near key", |record| flip(record, 1, 1)),
        ("a far key", |record| flip(record, 1, 0x80)),
        ("another table", |record| flip(record, usize::MAX, 0xf6)),
        ("another value", |record| Some(Record { value: Bytes::from_static(&[99]), ..record })),
        ("no checksum", |record| Some(Record { checksum: None, ..record })),
    ];
    for at in [0, 1, 2, 20, 39, 40] {
        for (what, change) in changes {
            let (_, memory) = checked().await;
            memory.tamper(&memory.records()[at].key, change);
            assert_noticed(&memory, &format!("record {at}: {what}")).await;
        }
    }
}

#[tokio::test]
async fn a_walk_notices_an_old_version_of_a_record() {
    let (mut store, memory) = checked().await;
    let old = memory.records()[5].clone();
    store.put(NUMBERS, &(1, 8), &1000);
    store.flush().await.unwrap();
    memory.tamper(&old.key.clone(), |_| Some(old));
    assert_eq!(walk::verify(Box::new(memory)).await, Err(storage("a record of the state is out of date")));
}

#[tokio::test]
async fn the_sum_depends_on_the_records_and_not_on_the_writes() {
    let (mut store, _) = checked().await;
    let before = store.sum().await.unwrap();
    store.put(NUMBERS, &(1, 2), &2);
    store.delete(NUMBERS, &(1, 3));
    assert_eq!(store.sum().await.unwrap(), before);
    store.put(NUMBERS, &(1, 2), &3);
    assert_ne!(store.sum().await.unwrap(), before);
    store.put(NUMBERS, &(1, 2), &2);
    assert_eq!(store.sum().await.unwrap(), before);
}

#[tokio::test]
async fn a_running_node_that_meets_damage_sends_callers_away_and_writes_nothing_more() {
    let (_, memory) = checked().await;
    memory.tamper(&memory.records()[30].key, |_| None);
    let mut store = Store::open(Box::new(memory)).await.unwrap();
    store.heed(None);
    assert_eq!(store.get(NUMBERS, &(1, 2)).await, Ok(Some(2)));
    assert_eq!(store.get(NUMBERS, &(1, 58)).await, Err(CatalogError::NotLeader { leader: None }));
    assert!(matches!(store.take_damage().as_ref().map(Fault::of), Some(Fault::Damaged { .. })));
    assert_eq!(store.get(NUMBERS, &(1, 2)).await, Err(CatalogError::NotLeader { leader: None }));
    assert!(store.flush().await.is_err());
}
