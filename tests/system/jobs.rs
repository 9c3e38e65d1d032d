//! `volume status VOL jobs`: the background jobs of all nodes, in one listing.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::*;

const OF_AN_OPEN_BRICK: [&str; 9] =
    ["audit", "damage", "folder-watch", "index", "pulse", "scrub", "service", "stamp", "sweep"];

/// What today's binary lists, in the order of `site.nodes`.
fn listing(site: &Site, volume: &str) -> Vec<Value> {
    let text = succeeds(&mut site.command_with(SHARDVOL, &format!("volume status {volume} jobs --json")));
    let all: Vec<Value> = serde_json::from_str(&text).unwrap();
    assert_eq!(all.len(), site.nodes.len());
    site.nodes.iter().map(|node| all.iter().find(|listed| listed["node"] == *node.address).unwrap().clone()).collect()
}

fn jobs<'a>(node: &'a Value, scope: &'a str) -> impl Iterator<Item = &'a Value> {
    node["jobs"].as_array().unwrap().iter().filter(move |job| job["scope"] == scope)
}

fn names<'a>(node: &'a Value, scope: &'a str) -> BTreeSet<&'a str> {
    jobs(node, scope).map(|job| job["name"].as_str().unwrap()).collect()
}

fn answers(site: &Site) -> Vec<Value> {
    listing(site, "vol").into_iter().map(|mut node| node["answer"].take()).collect()
}

#[test]
fn each_node_lists_its_own_jobs_and_those_of_the_volumes_bricks_and_only_the_leader_heals() {
    let site = Site::with_volume(3, 1);
    site.run(&format!("volume create other {}", site.brick(0, 9)));
    let has_begun = |node: &Value| {
        let has_pulsed = jobs(node, "brick").any(|job| job["name"] == "pulse" && job["units"] != 0);
        has_pulsed && names(node, "brick") == BTreeSet::from(OF_AN_OPEN_BRICK)
    };
    eventually("all bricks have their jobs", || listing(&site, "vol").iter().all(has_begun));
    let leaders = || listing(&site, "vol").iter().filter(|node| names(node, "node").contains("heal")).count();
    eventually("one node heals", || leaders() == 1);
    for (node, brick) in listing(&site, "vol").iter().zip(&site.bricks) {
        assert!(names(node, "node").is_superset(&BTreeSet::from(["bricks", "revocation"])), "{node}");
        assert!(jobs(node, "brick").all(|job| job["for"] == brick.to_str().unwrap()), "{node}");
    }
    let pulses = |volume| jobs(&listing(&site, volume)[0], "brick").filter(|job| job["name"] == "pulse").count();
    eventually("the other volume's brick is listed", || ["vol", "other", "all"].map(pulses) == [1, 1, 2]);

    let text = site.run("volume status vol jobs");
    let rows = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split_whitespace())));
    assert_eq!(rows[0], ["NODE", "JOB", "FOR", "UNITS", "STATE"]);
    let sweep = [&site.nodes[1].address, "sweep", "brick", site.bricks[1].to_str().unwrap()];
    assert!(rows.iter().any(|row| row.starts_with(&sweep)), "{text}");
    fails(&mut site.command("volume status missing jobs"), 1, "missing");
    fails(&mut site.command("volume status vol jobs --xml"), 2, "use --json");
}

#[test]
fn a_brick_that_has_lost_its_disk_is_held_up_until_that_is_back() {
    let site = Site::with_volume(1, 1);
    let service = || jobs(&listing(&site, "vol")[0], "brick").find(|job| job["name"] == "service").cloned();
    let is =
        |state: &str| service().is_some_and(|job| job["state"] == state && job["error"].is_null() == (state == "idle"));
    eventually("the brick is served", || is("idle"));

    lose_disk(&site.bricks[0]);
    eventually("its service is held up", || is("held_up"));
    eventually("its other jobs have ended", || {
        names(&listing(&site, "vol")[0], "brick") == ["pulse", "service"].into()
    });
    assert!(site.run("volume status vol jobs").contains("held up: "));

    std::fs::rename(site.bricks[0].with_extension("lost"), &site.bricks[0]).unwrap();
    eventually("the brick is served again", || is("idle"));
}

#[test]
fn a_node_that_is_frozen_or_dead_is_noted_and_costs_only_seconds() {
    let site = Site::with_volume(3, 1);
    site.processes.signal(&site.nodes[2].folder, Signal::STOP);
    eventually("the others answer", || answers(&site) == ["listed", "listed", "unreachable"]);
    site.kill_node(2);
    let began = Instant::now();
    let text = site.run("volume status vol jobs");
    assert!(began.elapsed() < Duration::from_secs(10));
    assert!(text.ends_with(&format!("{} does not answer.", site.nodes[2].address)), "{text}");
}

#[test]
fn a_node_of_the_first_release_is_noted_and_is_no_error() {
    let site = Site::running(&released_program(1), 2).and_volume(1);
    site.stop_node(1);
    site.start_node_with(SHARDVOL, 1);
    eventually("both answer", || answers(&site) == ["unsupported", "listed"]);
    let text = succeeds(&mut site.command_with(SHARDVOL, "volume status vol jobs"));
    assert!(
        text.ends_with(&format!("{} runs a release that does not list its jobs.", site.nodes[0].address)),
        "{text}"
    );
}
