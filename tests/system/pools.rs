//! Pools, the policies of directories, and changelogs on other disks.

use std::fs;
use std::ops::Range;

use crate::harness::*;

const DEFAULT: Range<usize> = 0..2;
const ARCHIVE: Range<usize> = 2..6;

impl Site {
    /// One node, with a default pool of replica 2 and a pool `archive` of disperse 4.
    fn pooled() -> Self {
        let mut site = Self::new(1);
        let (default, archive) = (site.bricks_named(DEFAULT), site.bricks_named(ARCHIVE));
        site.run(&format!("volume create vol replica 2 {default} force"));
        site.run(&format!("volume add-brick vol pool archive disperse 4 redundancy 1 {archive} force"));
        site.run("volume set vol features.shard-block-size 4MB disperse.cold-after 0");
        site.run("volume start vol");
        site
    }

    /// Waits until the default pool has this many replicas, and the archive these fragments and replicas.
    #[track_caller]
    fn await_pools(&self, default: usize, archive: (usize, usize)) {
        eventually(&format!("the pools have {default} and {archive:?} pieces"), || {
            (self.forms(DEFAULT), self.forms(ARCHIVE)) == ((0, default), archive)
        });
    }

    fn pool(&self, words: &str) -> String {
        self.run(&format!("volume pool vol {words}"))
    }
}

#[test]
fn files_lie_where_their_directory_says_and_follow_it_when_that_changes() {
    let (site, data) = (Site::pooled(), noise(1, 100_000));
    let mount = site.mount();
    shell(&mount, "mkdir -p cold/deep/er hot tree");
    assert_eq!(site.pool("set /cold pool archive"), "volume pool: success");
    for path in ["cold/deep/er/a", "hot/b", "tree/c"] {
        write_at(mount.join(path), 0, &data);
    }
    site.await_pools(4, (4, 0));
    site.run("snapshot create old vol no-timestamp");
    let found = site.json("volume pool vol get /cold/deep/er/a");
    assert!(found["directory"] == "/cold" && found["redundancy"] == "disperse 4 redundancy 1", "{found}");

    // A link moves nothing, and a rename does.
    shell(&mount, "ln cold/deep/er/a hot/link; mv hot/b cold/b; mv tree cold/");
    site.await_pools(0, (12, 0));
    site.pool("set /cold/deep replica 2");
    eventually("the linked file has replicas", || site.forms(ARCHIVE).1 == 2);
    assert_eq!(site.json("volume pool vol get /hot/link")["directory"], "/cold/deep");
    site.pool("set /cold/tree replica 2");
    eventually("the tree has replicas", || site.forms(ARCHIVE).1 == 4);
    eventually("nothing moves any more", || site.json("volume pool vol list")["moving"] == false);
    let listed = site.pool("list");
    assert!(
        listed.contains("/cold/tree    archive    replica 2") && listed.contains("default    replica 2"),
        "{listed}"
    );

    ["deep", "tree"].into_iter().for_each(|name| drop(site.pool(&format!("unset /cold/{name}"))));
    site.pool("unset /cold");
    let archive = Vec::from_iter(ARCHIVE.map(|number| site.brick(0, number))).join(" ");
    site.run(&format!("volume remove-brick vol {archive} force --yes"));
    site.await_settled();
    ARCHIVE.for_each(|brick| lose_disk(&site.bricks[brick]));
    assert_eq!(site.json("volume pool vol list")["pools"].as_array().unwrap().len(), 1);
    let old = site.mount_as("vol@old", "");
    ["cold/deep/er/a", "hot/b", "tree/c"].into_iter().for_each(|path| assert_holds(old.join(path), &data));
    site.assert_gives("hot/link", &data);
}

#[test]
fn no_file_is_left_with_fewer_replicas_than_its_place_asks_for_unless_that_is_shown() {
    let site = Site::pooled();
    let mount = site.mount();
    shell(&mount, "mkdir keep scratch; echo old >keep/old");
    site.pool("set /scratch replica 1 --yes");
    site.run("snapshot create old vol no-timestamp");
    shell(&mount, "mv keep/old scratch; echo linked >scratch/linked");
    site.await_pools(2, (0, 0));
    shell(&mount, "rm scratch/old; ln scratch/linked keep; rm scratch/linked; mv keep/linked keep/renamed");
    site.await_pools(4, (0, 0));

    shell(&mount, "echo stuck >scratch/stuck");
    eventually("nothing moves any more", || site.json("volume pool vol list")["moving"] == false);
    lose_disk(&site.bricks[usize::from(site.pieces(0).len() == 3)]);
    eventually("a brick is offline", || site.health().iter().any(|brick| brick["online"] == false));
    shell(&mount, "mv scratch/stuck keep");
    assert_eq!(site.json("volume pool vol list")["moving"], true);
}

#[test]
fn a_secondary_has_pools_of_its_own_and_a_clone_keeps_them() {
    let pair = Pair::of(Site::with_volume(1, 1), Site::pooled());
    let site = &pair.secondary;
    shell(&pair.near, "mkdir cold hot; echo a >hot/a; echo b >hot/b");
    let sent = pair.sync();
    site.pool("set /hot pool archive replica 3");
    site.await_pools(0, (0, 6));
    site.pool("set /cold pool archive");
    assert_eq!(pair.sync(), sent);
    shell(&pair.near, "mv hot/a cold/");
    eventually("the renamed file is coded", || site.forms(ARCHIVE).0 == 4);
    pair.assert_synced();

    site.run("volume drill vol twin");
    let twin = site.mount_as("twin", "");
    write_at(twin.join("hot/c"), 0, b"c");
    assert_eq!(site.json("volume pool twin get /hot/c")["redundancy"], "replica 3");
    assert_eq!(site.forms(DEFAULT), (0, 0));
    assert_holds(twin.join("cold/a"), b"a\n");
}

#[test]
fn sets_join_and_leave_pools_and_no_file_is_left_without_a_place() {
    let mut site = Site::with_volume(1, 2);
    let (first, second, new) = (site.brick(0, 0), site.brick(0, 1), site.bricks_named(2..3));
    let mount = site.mount();
    shell(&mount, "mkdir fast; for name in {1..8}; do echo $name >$name; done; echo x >fast/x");
    site.pool(&format!("assign flash {second}"));
    site.pool("set /fast pool flash");
    let counts = |site: &Site| [0, 1, 2].map(|brick| site.pieces(brick).len());
    eventually("each file is in its pool", || counts(&site) == [8, 1, 0]);
    for (words, status, cause) in [
        (format!("pool vol assign flash {first}"), 1, "the default pool must keep one set"),
        (format!("pool vol assign a/b {second}"), 1, "is not a name"),
        (format!("pool vol assign default {second}"), 1, "pool flash must keep a set"),
        (format!("remove-brick vol {second} start"), 1, "pool flash must keep a set"),
        (format!("remove-brick vol {first} force --yes"), 1, "the default pool must keep one set"),
        (format!("add-brick vol replica 2 {new} force"), 1, "keep their size"),
        (format!("add-brick vol pool flash replica 2 {new} {new}x force"), 1, "are for replica 1"),
        (format!("add-brick vol disperse 3 {new} {new}x {new}y force"), 1, "are for replica 1"),
        ("pool vol set /fast pool disk".to_owned(), 1, "has no pool disk"),
        ("pool vol set /fast replica 2".to_owned(), 1, "those of pool flash have 1"),
        ("pool vol set /fast replica 0".to_owned(), 1, "the replica count is from 1"),
        ("pool vol set /1 pool flash".to_owned(), 1, "not a directory"),
        ("pool vol set /nowhere pool flash".to_owned(), 1, "cannot find /nowhere"),
        ("pool vol set /fast pool".to_owned(), 2, "`pool` needs a name"),
        ("pool vol unset /".to_owned(), 1, "no policy of its own"),
        ("pool vol lsit".to_owned(), 2, "did you mean list?"),
    ] {
        fails(&mut site.command(&format!("volume {words}")), status, cause);
    }
    site.run(&format!("volume replace-brick vol {second} {new} commit force"));
    site.await_settled();
    assert!(site.run("volume info vol").contains(&format!("Brick2: {new} (pool flash)")));
    assert_eq!((site.rebalance(), site.pieces(0).len(), site.pieces(2).len()), (0, 8, 1));
    site.assert_gives("fast/x", b"x\n");
}

#[test]
fn a_changelog_moves_to_another_disk_and_is_rebuilt_if_that_dies() {
    let (site, data) = (Site::with_volume(1, 1), noise(1, MIB));
    let changelog = |words: &str| site.command(&format!("volume changelog vol {} {words}", site.brick(0, 0)));
    let (file, flash) = (site.mount().join("file"), site.path("flash"));
    write_at(&file, 0, &data);
    let (beside, to_flash) = (succeeds(&mut changelog("")), flash.display().to_string());
    fails(&mut changelog(&to_flash), 1, "No such file or directory");
    fails(&mut changelog(site.bricks[0].to_str().unwrap()), 1, "inside a brick");
    fails(&mut changelog("flash"), 2, "an absolute path");

    fs::create_dir(&flash).unwrap();
    succeeds(&mut changelog(&to_flash));
    assert!(succeeds(&mut changelog("")).starts_with(&to_flash) && !fs::exists(&beside).unwrap());
    write_at(&file, 0, &data);
    assert!(!site.log().contains("has lost its changelog"), "it was copied");

    lose_disk(&flash);
    eventually("the status says why", || site.run("volume status").contains("mount its disk"));
    assert!(succeeds(&mut changelog("default")).ends_with(&beside));
    site.assert_gives("file", &data);
}
