//! The write path's settings, and what a client does without its bricks or its lease.

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::OFlags;
use rustix::process::Signal;

use crate::harness::*;

#[test]
fn the_settings_of_a_running_volume_decide_which_bricks_the_client_sends_to() {
    in_namespaces(|| {
        let (site, data) = (Site::with_volume(3, 1), noise(1, 3 * SHARD));
        site.await_healed();
        let mount = site.mount_with("-o multi-write-map=1f0");
        let (group, port) =
            (site.processes.group(&mount), |node: usize| site.nodes[node].address.split_once(':').unwrap().1);
        // For each brick, the sixths of the file that the client has sent to it. They are rounded, since
        // bricks change rank as their round trips are measured.
        let sixths = |name: &str, settings: &str| {
            site.run(&format!("volume set vol {settings} read-only on"));
            eventually("the mount has the settings", || {
                fs::File::options().write(true).open(mount.join("probe")).is_err()
            });
            site.run("volume set vol read-only off");
            eventually("it can write again", || fs::File::options().write(true).open(mount.join("probe")).is_ok());
            let rules: String =
                (0..3).map(|node| format!("meta skgid {group} udp dport {} counter;", port(node))).collect();
            nft(&format!(
                "flush ruleset; table inet t {{ chain out {{ type filter hook output priority 0; {rules} }}; }}"
            ));
            let stored = [0, 1, 2].map(|brick| site.stored(brick));
            write_at(mount.join(name), 0, &data);
            eventually("all have it", || (0..3).all(|brick| site.stored(brick) > stored[brick] + data.len()));
            assert_holds(mount.join(name), &data);
            let listing = nft("list ruleset");
            let counts =
                listing.split(" bytes ").skip(1).map(|rest| rest.lines().next().unwrap().parse::<usize>().unwrap());
            counts.map(|bytes| (bytes * 6 + data.len() / 2) / data.len()).collect::<Vec<_>>()
        };
        open(mount.join("probe"));
        // With all three confirming, a slow chain cannot make a commit send anything again.
        assert_eq!(sixths("dealt", "multi-write-confirms 3"), [2, 2, 2]);
        assert_eq!(sixths("best", "multi-write 1 multi-write-chain off"), [0, 6, 0]);
        assert_eq!(sixths("two", "multi-write 2 multi-write-chain on multi-write-size 16KB"), [3, 3, 0]);
        assert_eq!(sixths("twice", "multi-write 3 multi-write-redundancy 2"), [4, 4, 4]);
        assert_eq!(sixths("off", "multi-write 0 multi-write-redundancy 1 flush-behind off"), [6, 6, 6]);
    });
}

#[test]
fn settings_that_do_not_fit_are_refused_with_the_reason() {
    let site = Site::with_volume(3, 1);
    fails(&mut site.command("volume set vol multi-write 4"), 1, "at most the replica count, which is 3");
    fails(&mut site.command("volume set vol multi-write-confirms 4"), 1, "at most the replica count");
    site.run("volume set vol multi-write-redundancy 2");
    fails(&mut site.command("volume set vol multi-write 1"), 1, "which is 1 while multi-write is 1");
    fails(&mut site.command("mount vol . -o multi-write-map=12g"), 2, "one hex digit for each brick");
    fails(&mut site.command("mount vol . -o read-map=1234"), 1, "more digits than the volume's 3 bricks");
}

#[test]
fn writes_that_must_not_stay_behind_are_on_the_bricks_when_they_return() {
    let site = Site::with_volume(3, 1);
    site.run("volume set vol strict-o-direct on multi-write-confirms 3 write-buffer-size 256KB");
    site.await_healed();
    let mount = site.mount();
    for (flags, length, copies) in [(OFlags::SYNC, 8192, 2), (OFlags::DIRECT, 8192, 3), (OFlags::empty(), MIB / 2, 2)] {
        let stored = [0, 1, 2].map(|brick| site.stored(brick));
        let mut options = fs::File::options();
        let file = options
            .write(true)
            .create(true)
            .custom_flags(flags.bits() as i32)
            .open(mount.join(format!("{flags:?}")))
            .unwrap();
        file.write_all_at(&noise(1, length), 0).unwrap();
        site.processes.signal(&mount, Signal::STOP);
        let holders = (0..3).filter(|brick| site.stored(*brick) > stored[*brick] + length).count();
        site.processes.signal(&mount, Signal::CONT);
        assert!(holders >= copies, "{flags:?}");
        eventually("all have it", || (0..3).all(|brick| site.stored(brick) > stored[brick] + length));
    }
}

#[test]
fn many_first_writes_to_one_shard_make_one_shard() {
    let (site, data) = (Site::with_volume(3, 2), noise(1, 32 * 5000));
    let mounts = [site.mount(), site.mount()];
    std::thread::scope(|scope| {
        for (at, part) in data.chunks(5000).enumerate() {
            let path = mounts[at % 2].join("file");
            scope.spawn(move || write_at(path, at * 5000, part));
        }
    });
    assert_holds(mounts[0].join("file"), &data);
    site.await_healed();
    assert_eq!((0..6).map(|brick| site.pieces(brick).len()).sum::<usize>(), 3);
}

#[test]
fn without_a_quorum_calls_fail_and_then_the_mount_works_again() {
    let site = Site::with_volume(3, 1);
    site.run("volume set vol network.ping-timeout 2");
    let mount = site.mount();
    let file = open(mount.join("file"));
    write_at(mount.join("file"), 0, b"before");
    (0..2).for_each(|node| site.kill_node(node));
    let failure = file.write_all_at(b"queued", 0).and_then(|()| file.sync_all()).unwrap_err();
    assert_eq!([failure.kind(), fs::create_dir(mount.join("new")).unwrap_err().kind()], [ErrorKind::NotConnected; 2]);
    assert!(site.log().contains("check that"));

    (0..2).for_each(|node| site.start_node(node));
    eventually("the same descriptor works", || file.write_all_at(b"after!", 0).and_then(|()| file.sync_all()).is_ok());
    assert_holds(site.mount().join("file"), b"after!");
}

#[test]
fn a_dead_replica_set_holds_up_no_file_of_another() {
    let mut site = Site::new(2);
    site.create_volume(1, vec![site.path("brick0"), site.path("brick1")]);
    site.run("volume set vol network.ping-timeout 3");
    let mount = site.mount();
    let on_brick = |brick: usize| {
        let lands = |number: &usize| {
            let before = site.pieces(brick).len();
            write_at(mount.join(format!("{brick}-{number}")), 0, b"x");
            site.pieces(brick).len() > before
        };
        mount.join(format!("{brick}-{}", (0..).find(lands).unwrap()))
    };
    let (healthy, stuck) = (on_brick(0), open(on_brick(1)));
    site.kill_node(1);
    eventually("writes to the dead brick fail", || stuck.write_all_at(&noise(1, SHARD), 0).is_err());
    let mut log = fs::File::options().append(true).open(&healthy).unwrap();
    (0..2).for_each(|_| log.write_all(b"line").unwrap());
    log.sync_all().unwrap();
    assert_holds(&healthy, b"xlineline");
}

#[test]
fn a_client_that_wakes_after_its_lease_has_gone_overwrites_nothing() {
    let site = Site::with_volume(3, 1);
    let (sleeper, other) = (site.mount(), site.mount());
    let file = open(sleeper.join("file"));
    write_at(sleeper.join("file"), 0, b"synced");
    (0..3).for_each(|node| site.processes.signal(&site.nodes[node].folder, Signal::STOP));
    file.write_all_at(&[1; 4096], 0).unwrap();
    site.processes.signal(&sleeper, Signal::STOP);
    (0..3).for_each(|node| site.processes.signal(&site.nodes[node].folder, Signal::CONT));

    write_at(other.join("file"), 0, &[2; 4096]);
    site.processes.signal(&sleeper, Signal::CONT);
    assert!(file.sync_all().is_err() && file.write_all_at(b"stale", 0).is_err());
    assert_holds(sleeper.join("file"), &[2; 4096]);
}

#[test]
fn a_page_that_the_kernel_has_cached_goes_when_another_mount_writes() {
    let site = Site::with_volume(1, 1);
    let (one, other) = (site.mount(), site.mount());
    write_at(other.join("file"), 0, b"older");
    let file = open(one.join("file"));
    for value in [b"newer", b"final"] {
        rustix::fs::sendfile(open(site.path("copy")), &file, Some(&mut 0), 5).unwrap();
        write_at(other.join("file"), 0, value);
        rustix::fs::sendfile(open(site.path("copy")), &file, Some(&mut 0), 5).unwrap();
        assert_holds(site.path("copy"), value);
    }
}
