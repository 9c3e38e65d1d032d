//! Appenders, and what a writer and a reader may choose: copies, lazy writes, and reads from any replica.

use std::io::{ErrorKind, Write};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use shardvol_shard::{Appender, Durability, Freshness, Volume};

use crate::harness::*;

async fn contents(volume: &Volume, path: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    volume.get(path, &mut bytes).await.unwrap();
    bytes
}

#[tokio::test]
async fn the_records_of_several_appenders_are_whole_and_where_they_were_said_to_be() {
    let site = Site::with_volume(1, 1);
    let volume = Volume::connect(site.config(), "vol").await.unwrap();
    // The records cross the edge of a shard.
    let start = SHARD - 30_000;
    volume.put("log", &vec![0; start][..]).await.unwrap();
    let tasks = [(1, false), (2, true), (3, true)].map(|(writer, lazy)| {
        let config = site.config();
        tokio::spawn(async move {
            let volume = Volume::connect(config, "vol").await.unwrap();
            let chosen = volume.with_durability(Durability { lazy, ..Durability::default() }).await.unwrap();
            let (log, mut placed) = (chosen.appender("log").await.unwrap(), Vec::new());
            for record in (0..15).map(|at| noise(100 * writer + at, 1 + 333 * at as usize)) {
                placed.push((log.append(&record).await.unwrap() as usize, record));
            }
            let too_long = log.append(&vec![1; Appender::MAX_RECORD + 1]).await;
            assert_eq!(too_long.unwrap_err().kind(), ErrorKind::InvalidInput);
            log.sync().await.unwrap();
            volume.close().await.unwrap();
            placed
        })
    });
    let (mut placed, mut expected) = (Vec::new(), vec![0; start]);
    for task in tasks {
        placed.extend(task.await.unwrap());
        assert!(placed[placed.len() - 15..].is_sorted());
    }
    placed.sort();
    for (offset, record) in placed {
        assert_eq!(offset, expected.len());
        expected.extend(record);
    }
    // Each call can run on any thread.
    let checks = tokio::spawn(async move {
        volume.create_dir("old").await.unwrap();
        volume.copy("log", &volume, "old/log").await.unwrap();
        assert!(contents(&volume, "old/log").await == expected);
        assert!(contents(&volume.with_freshness(Freshness::AnyReplica), "log").await == expected);
        volume.put("old/more", &b"more"[..]).await.unwrap();
        assert_eq!(volume.remove_dir_all("/").await.unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(volume.remove_dir_all("log").await.unwrap_err().kind(), ErrorKind::NotADirectory);
        volume.remove_dir_all("old").await.unwrap();
        assert_eq!(volume.read_dir("/").await.unwrap(), ["log"]);
        volume.close().await.unwrap();
    });
    checks.await.unwrap();
}

#[test]
fn a_read_from_any_replica_neither_waits_for_a_writer_nor_takes_its_lease() {
    let site = Site::with_volume(1, 1);
    let mut append = Command::new(SHARDVOL);
    append.args(["append", "--lazy", "blob:///vol/log", "--exit-with-parent"]).env("SHARDVOL_CONFIG", site.config());
    let mut append = append.stdin(Stdio::piped()).spawn().unwrap();
    let mut input = append.stdin.take().unwrap();
    input.write_all(b"one\nhalf of tw").unwrap();
    eventually("the whole line is reported", || {
        site.command("cat --any-replica blob:///vol/log").output().unwrap().stdout == b"one\n"
    });
    assert_eq!(site.run("cat blob:///vol/log"), "one");
    input.write_all(b"o\n").unwrap();
    eventually("the next is", || site.run("cat --any-replica blob:///vol/log") == "one\nhalf of two");

    // A strong reader has to wait until a frozen writer has expired, which is longer than this.
    site.run("volume set vol network.ping-timeout 1");
    kill_process(Pid::from_child(&append), Signal::STOP).unwrap();
    let read = |words: &str| site.command(words).output().unwrap();
    let reads =
        ["cat blob:///vol/log", "get --any-replica blob:///vol/log -", "ls -l --any-replica blob:///vol"].map(read);
    kill_process(Pid::from_child(&append), Signal::CONT).unwrap();
    assert_eq!(reads.each_ref().map(|read| read.status.success()), [false, true, true], "{reads:?}");
    assert_eq!(reads[1].stdout, b"one\nhalf of two\n");
    site.run("volume reset vol network.ping-timeout");
    drop(input);
    assert!(append.wait().unwrap().success());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_write_has_the_copies_that_it_asks_for_or_is_refused() {
    let site = Site::with_volume(3, 1);
    let example = |name: &str| {
        let program = format!("{}examples/{name}", SHARDVOL.strip_suffix("shardvol").unwrap());
        succeeds(command(&program).arg("vol").env("SHARDVOL_CONFIG", site.config()))
    };
    let texts = "example.old: the first draft\nexample.txt: the final text";
    assert_eq!([example("blobs"), example("log")], [texts, "started\nworking\ndone"]);

    site.run("volume set vol network.ping-timeout 8");
    let volume = Volume::connect(site.config(), "vol").await.unwrap();
    let choose = async |tolerate, copies, lazy| volume.with_durability(Durability { tolerate, copies, lazy }).await;
    for (tolerate, copies) in [(3, 0), (0, 4), (usize::MAX, 0)] {
        let refusal = choose(tolerate, copies, true).await.err().unwrap();
        assert!(refusal.kind() == ErrorKind::InvalidInput && refusal.to_string().contains("replica 3"), "{refusal}");
    }
    let (strong, lazy) = (choose(0, 3, false).await.unwrap(), choose(2, 0, true).await.unwrap());
    let logs = [strong.appender("strong").await.unwrap(), lazy.appender("lazy").await.unwrap()];
    for (at, log) in logs.iter().cycle().take(6).enumerate() {
        let record = noise(at as u64, 4096);
        log.append(&record).await.unwrap();
        let holds = |brick| {
            let mut pieces = site.pieces(brick).into_iter().filter_map(|(piece, _)| std::fs::read(piece).ok());
            pieces.any(|piece| piece.windows(64).any(|bytes| bytes == &record[..64]))
        };
        assert!((0..3).all(holds), "record {at}");
    }
    strong.put("file", &b"three copies"[..]).await.unwrap();
    let file = strong.open_file("file").await.unwrap();

    // These writes begin before the catalog misses the brick, and reach a majority. None may be acknowledged.
    file.write_at(0, b"T").await.unwrap();
    file.sync().await.unwrap();
    site.kill_node(2);
    let write = async { file.write_at(0, b"t").await.and(file.sync().await) };
    let outcomes = tokio::join!(logs[0].append(b"x"), logs[1].append(b"x"), strong.put("new", &b"x"[..]), write);
    for refusal in [outcomes.0.unwrap_err(), outcomes.1.unwrap_err(), outcomes.2.unwrap_err(), outcomes.3.unwrap_err()]
    {
        let words = refusal.to_string();
        assert!(words.contains("needs 3 copies") && words.contains(&site.brick(2, 2)), "{words}");
        assert_eq!(refusal.kind(), ErrorKind::NotConnected);
    }
    site.run("volume reset vol network.ping-timeout");
    assert_eq!(volume.metadata("new").await.unwrap_err().kind(), ErrorKind::NotFound);

    // Others are served as before, on the very same file too.
    volume.appender("strong").await.unwrap().append(b"a majority").await.unwrap();
    choose(1, 2, true).await.unwrap().appender("two").await.unwrap().append(b"two holders").await.unwrap();
    eventually("the choice is refused at once", || example("blobs").contains("too many bricks are down"));
    fails(&mut site.command("cp --tolerate 2 blob:///vol/file blob:///vol/new"), 1, &site.brick(2, 2));

    // A closed shard gets its last copy from heal.
    site.run("cat blob:///vol/strong");
    site.start_node(2);
    logs[0].sync().await.unwrap();
    assert!(site.pieces(2).into_iter().any(|(piece, _)| {
        std::fs::read(piece).is_ok_and(|piece| piece.windows(10).any(|bytes| bytes == b"a majority"))
    }));
    volume.close().await.unwrap();
}

#[test]
fn copies_that_a_directorys_policy_does_not_give_are_never_acknowledged() {
    let site = Site::with_volume(3, 1);
    std::fs::write(site.path("data"), "a line\n").unwrap();
    site.run("put -p data blob:///vol/scratch/old");
    site.run("volume pool vol set /scratch replica 1 --yes");
    for words in
        ["put --copies 2", "put --tolerate 1", "put --copies 3", "append --copies 2", "append --lazy --tolerate 1"]
    {
        let name = words.split(' ').next().unwrap();
        fails(&mut site.command(&format!("{words} data blob:///vol/scratch/{name}")), 1, "redundancy gives 1");
        site.run(&format!("{words} data blob:///vol/{name}"));
    }
    assert_eq!(site.run("ls blob:///vol/scratch"), "append\nold");
}
