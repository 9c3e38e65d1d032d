//! Quotas and throttles, as an administrator sets them and as programs on a mount meet them.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, copy_file_range, fallocate, statvfs};
use rustix::io::Errno;
use shardvol_format::brick::Ping;
use shardvol_format::catalog::GetSite;
use shardvol_site::site_client;

use crate::harness::*;

const BLOCK: usize = 4096;

impl Site {
    #[track_caller]
    fn quota(&self, commands: &str) {
        for words in commands.split(';') {
            assert_eq!(self.run(&format!("volume quota vol {words} --yes")), "volume quota : success");
        }
    }

    /// The lines below the headings, with single spaces.
    fn quota_rows(&self, words: &str) -> Vec<String> {
        let table = self.run(&format!("volume quota vol {words}"));
        table.lines().skip(2).map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect()
    }
}

/// Waits until `df` shows this many bytes as used.
#[track_caller]
fn await_used(path: &Path, bytes: usize) {
    let used = || statvfs(path).map(|found| (found.f_blocks - found.f_bfree) as usize * BLOCK);
    eventually(&format!("{} holds {bytes} bytes", path.display()), || used() == Ok(bytes));
}

#[track_caller]
fn assert_over<T: std::fmt::Debug>(outcome: io::Result<T>) {
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::QuotaExceeded);
}

/// Writes until the quota refuses, checks that all before that is there, and returns its length.
fn fill(path: &Path, step: usize) -> usize {
    let (file, data) = (open(path), noise(1, 20 * MIB));
    let write = |at: usize| file.write_all_at(&data[at..at + step], at as u64);
    let (length, error) = (0..data.len()).step_by(step).find_map(|at| Some((at, write(at).err()?))).unwrap();
    assert_over::<()>(Err(error));
    file.sync_all().unwrap();
    drop(file);
    assert_holds(path, &data[..length]);
    length
}

#[test]
fn f13_all_shards_of_a_file_count_and_a_full_directory_can_be_emptied() {
    let site = Site::with_volume(1, 2);
    let (mount, limit) = (site.mount(), 4 * SHARD);
    let (tenant, image) = (mount.join("tenant"), mount.join("tenant/deep/image"));
    fs::create_dir_all(tenant.join("deep")).unwrap();
    write_at(tenant.join("old"), 0, &noise(2, MIB));
    site.quota("enable");
    site.quota("limit-usage /tenant 16MB");
    assert_eq!(fill(&image, MIB / 4), limit - MIB);
    assert_eq!(site.quota_rows("list"), ["/tenant 16.0MB 80%(12.8MB) 16.0MB 0Bytes Yes Yes"]);
    assert_eq!(
        shell(&site.mount_as("vol/tenant", ""), "df -m --output=size,used,avail . | tail -1 | xargs"),
        "16 16 0"
    );
    assert_over(fs::create_dir(tenant.join("more")));
    assert_over(open(&image).write_all_at(b"a new shard", 9 * SHARD as u64));
    assert_eq!(fallocate(open(&image), FallocateFlags::empty(), 0, limit as u64), Err(Errno::DQUOT));
    write_at(&image, 5, &noise(3, SHARD));
    write_at(mount.join("outside"), 0, b"free");

    fs::remove_file(tenant.join("old")).unwrap();
    write_at(&image, limit - MIB, &noise(4, MIB));
    let file = open(&image);
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, MIB as u64).unwrap();
    write_at(&image, 100 * SHARD, &noise(5, MIB));
    assert_over(file.write_all_at(b"!", 0));
    // A store to a mapping cannot be refused, and so must not be lost.
    shell(&tenant, "xfs_io -c 'mmap 0 4096' -c 'mwrite -S 87 0 1' -c 'msync -s 0 4096' deep/image");
    assert_eq!(shell(&site.mount(), "head -c 1 tenant/deep/image"), "W");
    file.set_len(2 * SHARD as u64).unwrap();
    await_used(&tenant, 2 * SHARD - MIB + BLOCK);

    site.quota("limit-usage /tenant 1MB");
    assert_over(file.write_all_at(b"!", 3 * SHARD as u64));
    site.quota("disable");
    write_at(&image, 3 * SHARD, b"!");
}

#[test]
fn renames_links_clones_and_reservations_count_where_they_end_up() {
    let site = Site::with_volume(1, 1);
    let mount = site.mount();
    let [small, large] = ["small", "large"].map(|name| mount.join(name));
    shell(&mount, "mkdir -p small large/tree");
    site.quota("enable; limit-usage /small 6MB; limit-usage /large 1GB; limit-objects /small 4");
    write_at(large.join("tree/image"), 0, &noise(1, SHARD));
    let promised = open(small.join("promised"));
    fallocate(&promised, FallocateFlags::empty(), 0, 3 * MIB as u64).unwrap();
    assert_over(fs::rename(large.join("tree"), small.join("tree")));
    let clone = |to: &Path| copy_file_range(open(large.join("tree/image")), None, open(to), None, SHARD);
    assert_eq!([clone(&small.join("clone")), clone(&large.join("clone"))], [Err(Errno::DQUOT), Ok(SHARD)]);
    assert_eq!(fill(&small.join("clone"), MIB), 3 * MIB);
    promised.write_all_at(&noise(2, 3 * MIB), 0).unwrap();

    fs::hard_link(large.join("clone"), small.join("link")).unwrap();
    await_used(&large, 2 * SHARD);
    fs::remove_file(large.join("clone")).unwrap();
    assert_eq!(site.json("volume quota vol list /small")[0]["used"], 6 * MIB + SHARD);
    shell(&small, "mv link moved; rm moved clone; truncate -s 0 promised; mv ../large/tree .");
    await_used(&large, 0);
    await_used(&small, SHARD);
    assert_over(fs::write(small.join("fifth"), ""));
    assert_eq!(site.quota_rows("list-objects"), ["/small 4 80%(3) 2 2 0 Yes Yes"]);
    assert_eq!(shell(&small, "df --output=itotal,iavail . | tail -1 | xargs"), "4 0");

    let kept_open = open(small.join("tree/image"));
    fs::remove_dir_all(small.join("tree")).unwrap();
    await_used(&small, SHARD);
    drop(kept_open);
    await_used(&small, 0);
    fs::rename(&small, large.join("renamed")).unwrap();
    site.quota("remove /large/renamed");
    assert_eq!(site.quota_rows("list-objects"), ["/large/renamed 4 80%(3) 1 1 2 No No"]);
    assert_eq!(site.quota_rows("list").len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_call_of_several_steps_changes_nothing() {
    let site = Site::with_volume(1, 1);
    let (image, mut data) = (site.mount().join("image"), noise(1, SHARD + MIB));
    site.quota("enable; limit-usage / 7MB");
    write_at(&image, 0, &data);
    let volume = shardvol_shard::Volume::connect(site.config(), "vol").await.unwrap();
    let file = volume.open_file("image").await.unwrap();
    assert_over(file.write_at(0, &noise(2, 2 * SHARD)).await);
    volume.close().await.unwrap();
    let zero = |length: usize| fallocate(open(&image), FallocateFlags::ZERO_RANGE, 0, length as u64);
    assert_eq!(zero(2 * SHARD), Err(Errno::DQUOT));
    assert_holds(&image, &data);

    // Zeroing needs no new room for what holds data or is reserved, and keeps that for the next write.
    site.quota("limit-usage / 1MB");
    for _ in 0..2 {
        zero(data.len()).unwrap();
    }
    assert_holds(&image, &vec![0; data.len()]);
    data.reverse();
    write_at(&image, 0, &data);
    assert_holds(&image, &data);
}

#[test]
fn an_empty_volume_with_a_quota_can_take_on_a_key() {
    let (near, far) = (Site::with_volume(1, 1), Site::with_volume(1, 1));
    [&near, &far].iter().for_each(|site| site.quota("enable; limit-usage / 1MB"));
    let key = near.new_key("node0/client/volume.key");
    near.run("volume encryption vol enable client-keys");
    near.replicate_to(&far, "");
    assert_eq!(fill(&near.mount().join("file"), BLOCK), MIB);
    near.session(&far, "wait");
    assert_eq!(far.quota_rows(&format!("list --key-file {}", key.display())), near.quota_rows("list"));
}

#[test]
fn two_mounts_fill_one_quota_and_usage_outlasts_a_crash_a_rebalance_and_a_restore() {
    let site = Site::with_volume(1, 1);
    let (mount, other, limit) = (site.mount(), site.mount(), 3 * SHARD);
    site.quota("enable; limit-usage / 12MB");
    let [one, two] = [mount.join("one"), other.join("two")].map(|path| (open(&path), path));
    let written = std::thread::scope(|scope| {
        let fills = [&one, &two].map(|(_, path)| scope.spawn(|| fill(path, 64 << 10)));
        fills.map(|fill| fill.join().unwrap()).iter().sum::<usize>()
    });
    assert!((limit..=limit + limit / 8).contains(&written), "{written}");
    drop((one, two));
    site.unmount(&other);
    let used = || site.json("volume quota vol list")[0]["used"].as_u64().unwrap() as usize;
    site.run("snapshot create full vol no-timestamp");
    site.run(&format!("volume add-brick vol {}", site.brick(0, 1)));
    site.rebalance();
    assert_eq!(used(), written);

    shell(&mount, "rm one two");
    let unreported = open(mount.join("unreported"));
    unreported.write_all_at(&noise(1, SHARD + MIB), 0).and_then(|()| unreported.sync_all()).unwrap();
    site.restart();
    eventually("recovery has counted the dead writer's blocks", || used() == SHARD + MIB);

    site.quota("disable");
    for words in ["volume stop vol --yes", "snapshot restore full --yes", "volume start vol"] {
        site.run(words);
    }
    assert_eq!(used(), written);
    site.run("snapshot clone copy full");
    site.run("volume start copy");
    assert_eq!(site.json("volume quota copy list"), site.json("volume quota vol list"));
}

#[test]
fn a_secondary_takes_all_and_has_the_limits_after_failover_and_failback() {
    let pair = Pair::small();
    fs::create_dir(pair.near.join("tenant")).unwrap();
    write_at(pair.near.join("tenant/image"), 0, &noise(1, 2 * MIB));
    pair.primary.quota("enable; limit-usage /tenant 1MB");
    pair.assert_synced();
    assert_eq!(pair.secondary.quota_rows("list"), ["/tenant 1.0MB 80%(819.2KB) 2.0MB 0Bytes Yes Yes"]);
    fails(&mut pair.secondary.command("volume quota vol remove /tenant"), 1, "is a secondary");

    pair.secondary.run("volume promote vol force");
    assert_over(fs::write(pair.far.join("tenant/more"), "!"));
    pair.secondary.quota("limit-usage /tenant 3MB");
    assert_eq!(fill(&pair.far.join("tenant/more"), MIB / 2), MIB);
    shell(&pair.near, "rm tenant/image; mkdir tenant/lost");
    for words in ["failback --yes", "switchover"] {
        pair.secondary.run(&format!("volume geo-replication vol {words}"));
    }
    assert_eq!(pair.primary.quota_rows("list"), ["/tenant 3.0MB 80%(2.4MB) 3.0MB 0Bytes Yes Yes"]);
    assert_eq!(pair.primary.quota_rows("list-objects /tenant"), ["/tenant N/A N/A 2 1 N/A N/A N/A"]);
    assert_over(fs::write(pair.near.join("tenant/last"), "!"));
    pair.session("verify");
}

#[test]
fn a_wrong_quota_or_throttle_is_refused_with_its_cause() {
    let site = Site::with_volume(1, 1);
    fs::write(site.mount().join("file"), "").unwrap();
    fails(&mut site.command("volume quota vol list"), 1, "run `shardvol volume quota vol enable`");
    site.quota("enable");
    for (words, status, cause) in [
        ("quota vol enable", 1, "already enabled"),
        ("quota vol disable", 1, "nothing was done"),
        ("quota vol limit-usage /none 1GB", 1, "cannot find /none"),
        ("quota vol limit-usage /file 1GB", 1, "/file is not a directory"),
        ("quota vol limit-usage / lots", 2, "'lots' is not a size"),
        ("quota vol remove /", 1, "has no such limit"),
        ("quota vol limit /", 2, "could be limit-usage or limit-objects"),
        ("set vol features.quota off", 1, "shardvol volume quota VOL"),
        ("set vol throttle.client-bytes 100", 1, "from 64KB"),
    ] {
        fails(&mut site.command(&format!("volume {words}")), status, cause);
    }
    assert_eq!(site.run("volume quota vol list"), "quota: No quota configured on volume vol");
    assert_eq!(site.json("volume get vol features.quota")["features.quota"], "on");
}

/// A slow machine only takes longer, so the time is bounded from below alone.
#[test]
fn a_volumes_clients_share_its_limit() {
    let site = Site::with_volume(1, 1);
    site.run("volume set vol throttle.volume-bytes 1MB/s");
    let (mounts, data, began) = ([site.mount(), site.mount()], noise(1, MIB), Instant::now());
    std::thread::scope(|scope| {
        for (mount, name) in mounts.iter().zip(["one", "two"]) {
            let (path, data) = (mount.join(name), &data);
            scope.spawn(move || write_at(path, 0, data));
        }
    });
    assert!(began.elapsed() > Duration::from_millis(1700), "{:?}", began.elapsed());
    site.run("volume reset vol throttle.volume-bytes");
    assert_holds(mounts[0].join("two"), &data);
}

#[test]
fn a_brick_tells_background_work_whether_clients_use_its_node() {
    let (site, runtime) = (Site::with_volume(1, 1), tokio::runtime::Runtime::new().unwrap());
    let admin = runtime.block_on(async { site_client(&site.config(), &[]) }).unwrap();
    let brick = runtime.block_on(admin.call(&GetSite {})).unwrap().volumes[0].bricks[0].clone();
    let (file, ping) = (open(site.mount().join("file")), Ping { brick: brick.id });
    let has_clients = || runtime.block_on(admin.dialer().call(&brick.node, &ping)).unwrap().has_clients;
    eventually("a writer is noticed", || {
        file.write_all_at(b"!", 0).and_then(|()| file.sync_all()).unwrap();
        has_clients()
    });
    eventually("an open file alone is no use", || !has_clients());
}
