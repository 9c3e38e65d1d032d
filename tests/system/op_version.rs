//! The op-version: what holds a raise up, what is shown of it, and sites that differ in it.

use std::fs;
use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use shardvol_format::OpVersion;
use shardvol_format::sent::releases::RaiseSite;
use shardvol_site::site_client;

use crate::harness::*;

const THIS: &str = env!("CARGO_PKG_VERSION");
const RAISE: &str = "volume set all cluster.op-version 2";

/// What today's command prints, whichever release the site runs.
#[track_caller]
fn today(site: &Site, words: &str) -> String {
    succeeds(&mut site.command_with(SHARDVOL, words))
}

fn status(site: &Site) -> Value {
    serde_json::from_slice(&site.command_with(SHARDVOL, "status --json").output().unwrap().stdout).unwrap()
}

/// The op-version, and the highest that the site could have.
#[track_caller]
fn op_versions(site: &Site) -> [u32; 2] {
    let values: Value = serde_json::from_str(&today(site, "volume get all all --json")).unwrap();
    ["cluster.op-version", "cluster.max-op-version"].map(|key| values[key].as_str().unwrap().parse().unwrap())
}

/// Waits until a raise is refused with a line for each of these, and for no other.
#[track_caller]
fn await_held_by(site: &Site, objections: &[&str]) {
    eventually(&format!("the raise is held up by {objections:?}"), || {
        let output = site.command_with(SHARDVOL, RAISE).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        let error = String::from_utf8(output.stderr).unwrap();
        let lines = Vec::from_iter(error.lines().skip(1));
        lines.len() == objections.len() && lines.iter().zip(objections).all(|(line, words)| line.contains(words))
    });
    assert_eq!(op_versions(site), [1, 1]);
}

fn upgrade(site: &Site, node: usize) {
    site.stop_node(node);
    site.start_node_with(SHARDVOL, node);
}

/// One node at op-version 1, on today's binary.
fn upgraded_site(old: &str) -> Site {
    let site = Site::running(old, 1).and_volume(1);
    upgrade(&site, 0);
    site
}

/// Starts a node of the first release that is ready to be probed, and returns its address.
fn old_joiner(site: &mut Site, old: &str) -> String {
    let node = Node { folder: site.path("joiner"), address: free_address(), link: free_address() };
    let words = format!("node init --address {} --link {} --join {}", node.address, node.link, site.run("peer token"));
    succeeds(site.command_with(old, &words).arg(&node.folder));
    let address = node.address.clone();
    site.nodes.push(node);
    site.start_node_with(old, site.nodes.len() - 1);
    address
}

/// Runs a command on a terminal, and types an answer. Returns what the terminal shows.
fn on_terminal(site: &Site, words: &str, answer: &str) -> String {
    let mut script = command("script");
    script.args(["-qec", &format!("'{SHARDVOL}' {words}"), "/dev/null"]).env("SHARDVOL_CONFIG", site.config());
    let mut child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut keyboard = child.stdin.take().unwrap();
    writeln!(keyboard, "{answer}").unwrap();
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
}

#[test]
fn a_new_site_is_at_the_highest_op_version_and_stays_there() {
    let site = Site::with_volume(1, 1);
    let latest = OpVersion::LATEST.0;
    for words in ["all cluster.op-version", "all cluster.max-op-version", "vol max_op_version"] {
        let table = site.run(&format!("volume get {words}"));
        let row = Vec::from_iter(table.lines().last().unwrap().split_whitespace());
        assert!(row[0].starts_with("cluster.") && row[1..] == [latest.to_string()], "{table}");
    }
    let xml = read_xml(&site.run("volume get all cluster.op-version --xml"));
    assert_eq!(xml["volGetopts/Opt/Value"], [latest.to_string()]);

    // For one volume it is one of Gluster's options, which is only kept.
    site.run("volume set vol cluster.op-version 70200");
    assert_eq!(site.json("volume get vol cluster.op-version")["cluster.op-version"], "70200");

    let set = |words: &str| site.command(&format!("volume set all {words}"));
    for number in [latest, 30_000, 100_000] {
        assert_eq!(succeeds(&mut set(&format!("cluster.op-version {number}"))), "volume set: success");
    }
    fails(&mut set("cluster.op-version 1"), 1, "can never be lowered");
    fails(&mut set("cluster.op-version 29999"), 1, &format!("node {} runs {THIS}", site.nodes[0].address));
    for value in ["0", "-2", "two"] {
        fails(&mut set(&format!("cluster.op-version {value}")), 2, "is no op-version");
    }
    fails(&mut set("cluster.max-op-version 2"), 2, "can only be read");
    fails(&mut site.command("volume get all features.shard"), 2, "name a volume");
    fails(&mut site.command("volume get nope cluster.op-version"), 1, "does not exist");
    assert_eq!(op_versions(&site), [latest; 2]);

    let node = &site.json("pool list")[0];
    assert_eq!([&node["release"], &node["max_op_version"]], [&json!(THIS), &json!(latest)]);
    assert_eq!(node["catalog"].get("fault"), Some(&Value::Null));
    assert!(!status(&site)["notes"].to_string().contains("-version"));
}

#[test]
fn a_raise_waits_for_each_node_client_and_other_site_and_then_old_clients_are_still_served() {
    let old = released_program(1);
    let pair = Pair::of(Site::running(&old, 3).and_volume(1), Site::running(&old, 1).and_volume(1));
    let (site, far) = (&pair.primary, &pair.secondary);
    let new_mount = site.mount_program(SHARDVOL, "vol", "", &[]);
    write_at(new_mount.join("file"), 0, &noise(1, MIB));
    let node = |at: usize, words: &str| format!("node {} {words}", site.nodes[at].address);
    let far_runs_old = format!("the site of {}::vol runs 0.1.0", far.nodes[0].link);

    // An old leader tells nothing of releases, and an old node is not taken for one that is down.
    await_held_by(site, &[&node(0, "runs 0.1.0"), &node(1, "runs 0.1.0"), &node(2, "runs 0.1.0")]);
    eventually("the old site is safe", || status(site)["verdict"] == "safe");
    assert_eq!([&status(site)["op_version"], &status(site)["nodes"][2]["release"]], [&json!(1), &json!("0.1.0")]);

    // The command asks the first node first, which stays old while another leads.
    for at in [1, 2] {
        upgrade(site, at);
        site.await_healed();
    }
    site.stop_node(0);
    await_held_by(site, &[&node(0, "does not answer"), "of volume vol runs 0.1.0", &far_runs_old]);
    site.start_node(0);
    eventually("the mixed site is safe, and says what the raise waits for", || {
        let report = status(site);
        report["verdict"] == "safe" && report["notes"][0].as_str().unwrap().contains(&node(0, "(0.1.0)"))
    });
    let peers = today(site, "peer status");
    assert!(peers.matches(&format!("Release: {THIS}")).count() == 2 && peers.contains("2 waits for node"), "{peers}");

    upgrade(site, 0);
    await_held_by(site, &["of volume vol runs 0.1.0", &far_runs_old]);
    eventually("each client and the other site are shown", || {
        let report = status(site);
        let mut clients =
            Vec::from_iter(report["clients"].as_array().into_iter().flatten().map(|it| it["release"].as_str()));
        clients.sort();
        clients == [Some("0.1.0"), Some(THIS)] && report["other_sites"][0]["release"] == "0.1.0"
    });
    site.unmount(&pair.near);
    far.stop_node(0);
    await_held_by(site, &["vol does not answer"]);
    // The other site's old mount is its own affair.
    far.start_node_with(SHARDVOL, 0);
    for words in ["status --allow-warnings", "peer status"] {
        eventually("the raise is offered", || today(site, words).contains(&format!("run `shardvol {RAISE}`")));
    }
    assert_eq!(op_versions(site), [1, 2]);
    assert!(on_terminal(site, RAISE, "n").contains("nothing was done"));
    today(site, "volume set all cluster.op-version 100000");
    assert_eq!(op_versions(site), [1, 2]);
    assert!(on_terminal(site, RAISE, "y").contains("volume set: success"));
    assert_eq!(op_versions(site), [2, 2]);

    let old_mount = site.mount();
    assert_holds(old_mount.join("file"), &noise(1, MIB));
    write_at(old_mount.join("file"), 0, &noise(2, SHARD + MIB));
    assert_holds(new_mount.join("file"), &noise(2, SHARD + MIB));
    pair.session("wait");
    assert_same_tree(&old_mount, &pair.far);
    eventually("the old command finds the site safe", || site.command("status").output().unwrap().status.success());
}

#[test]
fn of_a_raise_and_the_probe_of_an_old_node_only_one_succeeds() {
    let old = released_program(1);
    let (mut site, far) = (upgraded_site(&old), Site::with_volume(1, 1));
    site.replicate_to(&far, "");
    let probe = format!("peer probe {}", old_joiner(&mut site, &old));
    eventually("the site can be raised", || op_versions(&site) == [1, 2]);

    // While the other site is frozen, the raise has asked the nodes and not yet logged anything. The pauses only make it
    // likely that the probe comes just then.
    let (config, pause) = (site.config(), || std::thread::sleep(Duration::from_millis(700)));
    far.processes.signal(&far.nodes[0].folder, Signal::STOP);
    let raise = std::thread::spawn(move || {
        let call = async { site_client(&config, &[]).unwrap().call(&RaiseSite { to: OpVersion::SECOND }).await };
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(call).unwrap()
    });
    pause();
    let mut probing = site.command_with(SHARDVOL, &probe).spawn().unwrap();
    pause();
    far.processes.signal(&far.nodes[0].folder, Signal::CONT);
    assert_ne!(raise.join().unwrap().is_ok(), probing.wait().unwrap().success());
}

#[test]
fn an_old_node_joins_a_raised_site_only_once_it_is_upgraded_and_cannot_go_back() {
    let old = released_program(1);
    let mut site = upgraded_site(&old);
    // With no terminal, nothing is asked.
    today(&site, RAISE);
    let probe = format!("peer probe {}", old_joiner(&mut site, &old));
    fails(&mut site.command_with(SHARDVOL, &probe), 1, "does not support the site's op-version; upgrade it");
    fails(&mut site.command(&probe), 1, "run the same release");
    assert_eq!(site.json("pool list").as_array().unwrap().len(), 1);

    upgrade(&site, 1);
    today(&site, &probe);
    site.stop_node(0);
    fails(site.command("node run").arg(&site.nodes[0].folder), 1, "state.db");
    site.start_node_with(SHARDVOL, 0);
    assert_eq!(op_versions(&site), [2, 2]);
}

/// Changes a file and adds one at the primary, and checks both at the secondary.
#[track_caller]
fn assert_travels(pair: &Pair, round: u64) {
    write_at(pair.near.join("image"), SHARD - 5000, &noise(round, 100_000));
    write_at(pair.near.join(format!("round{round}")), 0, &noise(round, 3000));
    pair.assert_synced();
}

/// Loses the primary, promotes the secondary, and fails back. The sites come back with their roles swapped.
fn fail_over(pair: Pair, round: u64, restart: impl Fn(&Site)) -> Pair {
    assert_travels(&pair, round);
    pair.session("pause");
    write_at(pair.near.join("unsent"), 0, b"only here");
    pair.primary.processes.kill_all();
    pair.secondary.run("volume promote vol force");
    write_at(pair.far.join("image"), 0, &noise(!round, MIB));
    let image = fs::read(pair.far.join("image")).unwrap();
    restart(&pair.primary);
    let pair = Pair { near: pair.primary.mount(), ..pair }.reversed();
    pair.await_fault("both volumes are writable");
    pair.session("failback --yes");
    pair.assert_synced();
    assert_holds(pair.far.join("image"), &image);
    assert!(!pair.far.join("unsent").exists());
    assert_travels(&pair, round + 1);
    pair
}

/// A new site replicates to one at op-version 1, and each takes over from the other, by force and by agreement.
fn fail_over_and_back(lower: Site, program: &str) {
    let pair = Pair::of(Site::with_volume(1, 1), lower);
    write_at(pair.near.join("image"), 0, &noise(0, 2 * SHARD));
    pair.session("config retention 1h:1d");
    let pair = fail_over(pair, 10, |site| site.start_node(0));
    let mut pair = fail_over(pair, 20, |site| site.start_node_with(program, 0));
    for round in [30, 31] {
        pair.session("switchover");
        pair = pair.reversed();
        eventually("the new primary takes writes", || fs::write(pair.near.join("probe"), "").is_ok());
        assert_travels(&pair, round);
    }
    pair.session("verify");
    assert_eq!([&pair.primary, &pair.secondary].map(|site| op_versions(site)[0]), [OpVersion::LATEST.0, 1]);
    eventually("the other site's op-version is shown", || status(&pair.primary)["other_sites"][0]["op_version"] == 1);
}

#[test]
fn a_session_fails_over_and_back_between_sites_at_different_op_versions() {
    fail_over_and_back(upgraded_site(&released_program(1)), SHARDVOL);
}

#[test]
fn a_session_fails_over_and_back_between_a_new_site_and_one_of_the_first_release() {
    let old = released_program(1);
    fail_over_and_back(Site::running(&old, 1).and_volume(1), &old);
}
