//! A wrong command names its cause, and changes nothing.

use std::fs;

use crate::harness::*;

#[test]
fn a_mistyped_option_is_refused_with_the_nearest_one() {
    let site = Site::with_volume(1, 1);
    let before = site.run("volume info");
    let set = |words: &str| site.command(&format!("volume set vol {words}"));
    fails(&mut set("read-only on features.shard-blok-size 8MB"), 1, "did you mean features.shard-block-size?");
    fails(&mut set("features.shard-block-size 1MB"), 1, "from 4MB to 1GB");
    fails(&mut set("features.shard off"), 1, "every file is stored as shards");
    fails(&mut site.command("volume create new replika 1 host:/path"), 2, "did you mean replica?");
    fails(&mut site.command("volume geo-replication vol far::vol stpo"), 2, "did you mean stop?");
    fails(&mut site.command("mount vol . -o log-fiel=x"), 2, "did you mean log-file?");
    fails(&mut site.command("mount other . -o log-file=/dev/null"), 1, "volume other does not exist");
    assert_eq!(site.run("vol info"), before);
    assert_eq!(site.run("volume set vol network.ping_timeout 7"), "volume set: success");
    assert!(site.run("volume info vol").ends_with("network.ping-timeout: 7"));
}

#[test]
fn an_unreachable_node_is_named() {
    let (site, nowhere) = (Site::with_volume(3, 1), free_address());
    let before = site.run("volume info");
    fails(&mut site.command(&format!("peer probe {nowhere}")), 1, &format!("cannot reach {nowhere}"));
    fails(&mut site.command(&format!("get blob://{nowhere}/vol/file")), 1, &format!("cannot reach {nowhere}"));
    fails(&mut site.command(&format!("volume create new {nowhere}:/brick")), 1, "is not in the pool");

    site.kill_node(2);
    let bricks = site
        .nodes
        .iter()
        .zip(0..)
        .map(|(node, at)| format!("{}:{}", node.address, site.path(&format!("new{at}")).display()));
    fails(
        site.command("volume create new replica 3").args(bricks),
        1,
        &format!("cannot reach {}", site.nodes[2].address),
    );
    assert!(!site.path("new0").exists());
    assert_eq!(site.run("volume info"), before);
    let peers = site.run("peer status");
    assert_eq!((peers.matches("(Connected)").count(), peers.matches("(Disconnected)").count()), (1, 1));
}

#[test]
fn a_folder_that_belongs_to_something_else_is_no_brick() {
    let (site, other) = (Site::with_volume(1, 1), Site::new(1));
    site.run("put node0/node.toml blob:///vol/file");
    let create = |at: &Site, path: &str| {
        let brick = |path: &str| format!("{}:{}", at.nodes[0].address, site.path(path).display());
        let mut command = at.command("volume create new");
        command.args([brick("fresh"), brick(path)]);
        command
    };
    fails(&mut create(&site, "brick0"), 1, "a brick of volume vol");
    fails(&mut create(&other, "brick0"), 1, "already a brick of volume vol");
    fails(&mut create(&other, "brick0/inside"), 1, "already a brick of volume vol");
    fails(&mut create(&other, "node0"), 1, "it is not empty");
    // Only the second claim shows that the two are one folder.
    std::os::unix::fs::symlink("fresh", site.path("alias")).unwrap();
    fails(&mut create(&other, "alias"), 1, "already a brick of volume new");
    assert_eq!(fs::read_dir(site.path("fresh")).unwrap().count(), 0);
    assert_eq!(
        (site.run("volume list"), other.run("volume list")),
        ("vol".to_owned(), "No volumes present".to_owned())
    );
    assert!(site.run("get blob:///vol/file -").starts_with("format = 1"));
}

#[test]
fn a_secondary_must_be_empty_and_a_token_works_once() {
    let (primary, secondary, intruder) = (Site::with_volume(1, 1), Site::with_volume(1, 1), Site::with_volume(1, 1));
    let (mount, token) = (secondary.mount(), secondary.run("volume geo-replication vol token"));
    let session = format!("volume geo-replication vol {}::vol", secondary.nodes[0].link);
    let create = format!("{session} create push-pem --token {token}");
    fs::create_dir(mount.join("precious")).unwrap();
    fails(&mut primary.command(&create), 1, "the secondary volume vol is not empty");
    fails(&mut primary.command(&format!("{session} create")), 2, "it needs --token");
    fails(&mut primary.command(&create[..create.len() - 9]), 1, "cut short");
    fails(&mut primary.command(&format!("{session} start")), 1, "no such geo-replication session");
    assert_eq!(primary.run("volume geo-replication status --json"), "[]");

    fs::remove_dir(mount.join("precious")).unwrap();
    let created =
        format!("Creating geo-replication session between vol & {}::vol has been successful", secondary.nodes[0].link);
    assert_eq!(primary.run(&create), created);
    fails(&mut primary.command(&create), 1, "already exists");
    fails(&mut intruder.command(&create), 1, "the token is used up");
    let again = format!("{session} create --token {}", secondary.run("volume geo-replication vol token"));
    fails(&mut intruder.command(&again), 1, "already the secondary of another volume");
}

#[test]
fn a_node_joins_only_with_a_token_and_runs_only_once() {
    let (site, other) = (Site::new(1), Site::new(1));
    fails(&mut site.command(&format!("peer probe {}", other.nodes[0].address)), 1, "a node joins with");
    fails(&mut site.command("node run node0"), 1, "runs already");
    fails(&mut site.command("node run nothing"), 1, "is not a node's folder");
    let init = |folder: &str, token: &str| {
        site.command(&format!(
            "node init {folder} --address {} --link {} --join {token}",
            free_address(),
            free_address()
        ))
    };
    let token = site.run("peer token");
    fails(&mut init("node0", &token), 1, "is a node's folder already");
    succeeds(&mut init("second", &token));
    fails(&mut init("third", &token), 1, "the token is used up");
    assert!(!site.path("third").exists());
    assert_eq!(site.run("peer status"), "Number of Peers: 0");
}
