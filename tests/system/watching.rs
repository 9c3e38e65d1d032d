//! Watching a site: `status`, the HTTP port with its metrics and page, and logs.

mod browser;
mod http;

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use rustix::process::Signal;
use serde_json::Value;

use self::browser::Browser;
use self::http::{exchange, get, metric};
use crate::harness::*;

/// The exit status of `shardvol status`, and what it prints.
fn status(site: &Site, words: &str) -> (i32, String) {
    let output = site.command(&format!("status {words}")).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

#[track_caller]
fn assert_says(site: &Site, verdict: &str, words: &str) -> String {
    let (code, screen) = status(site, "");
    assert!(screen.starts_with(verdict) && screen.contains(words) && code == i32::from(verdict != "SAFE"), "{screen}");
    screen
}

#[track_caller]
fn await_says(site: &Site, verdict: &str, words: &str) {
    eventually(&format!("status says {verdict} and '{words}'"), || {
        let (code, screen) = status(site, "");
        screen.starts_with(verdict) && screen.contains(words) && code == i32::from(verdict != "SAFE")
    });
}

/// Writes a file with no mount, so that all its shards are closed.
fn put(site: &Site, name: &str, length: usize) {
    fs::write(site.path(name), noise(1, length)).unwrap();
    site.run(&format!("put {name} blob:///vol/{name}"));
}

#[test]
fn status_health_and_metrics_follow_a_site_as_it_loses_its_nodes() {
    let site = Site::with_volume(3, 1);
    let first = &site.nodes[0].address;
    await_says(&site, "SAFE", "Nodes: 3 of 3 online");

    site.kill_node(2);
    assert_says(&site, "WARNING", &format!("No answer from {}.", site.nodes[2].address));
    assert_eq!(status(&site, "--allow-warnings").0, 0);
    put(&site, "file", SHARD + 1);
    eventually("the backlog is counted", || metric(first, "shardvol_volume_heal_backlog") == Some(2.0));
    let report: Value = serde_json::from_str(&status(&site, "--json").1).unwrap();
    let lost = &report["volumes"][0]["bricks"][2];
    assert!(lost["online"] == false && lost["to_heal"] == 2 && lost["bytes_free"].is_null(), "{report}");
    assert_eq!((get(first, "/health").0, metric(first, "shardvol_verdict")), (200, Some(1.0)));
    site.start_node(2);
    await_says(&site, "SAFE", "3 of 3");

    site.kill_node(1);
    site.processes.signal(&site.nodes[2].folder, Signal::STOP);
    assert_says(&site, "DANGER", "no leader, and 1 of 3 nodes answer");
    eventually("the health check fails", || get(first, "/health").0 == 503);
    let figures = ["shardvol_catalog_available", "shardvol_volume_heal_backlog"].map(|name| metric(first, name));
    assert_eq!((figures, get(first, "/ready").0), ([Some(0.0), None], 200));
    site.kill_node(0);
    let (code, screen) = status(&site, "--allow-warnings");
    assert!(code == 1 && screen.contains("No node answers"), "{screen}");
}

#[test]
fn a_brick_that_is_gone_and_a_shard_that_is_lost_are_named() {
    let site = Site::with_volume(1, 1);
    put(&site, "file", SHARD + 1);
    assert_says(&site, "WARNING", "on one node only");

    fs::rename(&site.bricks[0], site.path("away")).unwrap();
    await_says(
        &site,
        "DANGER",
        &format!("reset-brick vol {}:{} commit", site.nodes[0].address, site.bricks[0].display()),
    );
    eventually("the node is not ready", || get(&site.nodes[0].address, "/ready").0 == 503);
    fs::rename(site.path("away"), &site.bricks[0]).unwrap();
    await_says(&site, "WARNING", "1 of 1");

    fs::remove_file(&site.pieces(0)[0].0).unwrap();
    site.run("volume heal vol full");
    await_says(&site, "DANGER", "1 shard with no up-to-date copy");
}

#[test]
fn a_paused_session_is_mended_by_the_advice_and_a_secondary_misses_its_primary() {
    let (primary, secondary) = (Site::with_volume(1, 1), Site::with_volume(1, 1));
    let (near, far) = (&primary.nodes[0].address, &secondary.nodes[0].address);
    primary.replicate_to(&secondary, "");
    primary.session(&secondary, "wait");
    primary.session(&secondary, "pause");
    put(&primary, "file", MIB);
    for node in [near, far] {
        assert_eq!(metric(node, "shardvol_session_behind_bytes"), Some(MIB as f64));
        assert!(metric(node, "shardvol_session_lag_seconds") > Some(0.0));
    }
    let screen = assert_says(&primary, "WARNING", "is paused");
    primary.run(screen.split('`').nth(1).unwrap().strip_prefix("shardvol").unwrap());
    primary.session(&secondary, "wait");
    assert_says(&primary, "SAFE", "Active");
    assert_says(&secondary, "SAFE", "Passive");
    eventually("the traffic is counted", || metric(near, "shardvol_session_sent_bytes_total") > Some(MIB as f64));

    primary.kill_node(0);
    await_says(&secondary, "WARNING", "`shardvol volume promote vol force`");
}

#[test]
fn the_metrics_are_those_that_the_manual_and_the_alert_rules_name() {
    let (primary, secondary) = (Site::with_volume(1, 1), Site::with_volume(1, 1));
    primary.replicate_to(&secondary, "");
    put(&primary, "file", MIB);
    primary.session(&secondary, "wait");
    let text = get(&primary.nodes[0].address, "/metrics").1;
    let samples: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
    let names = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        words.filter(|word| word.starts_with("shardvol_")).map(str::to_owned).collect()
    };
    let lines = |text: &str, start: &str| {
        text.lines().filter(|line| line.trim().starts_with(start)).collect::<Vec<_>>().join("\n")
    };
    assert_eq!(names(&lines(&text, "# TYPE")), names(&lines(include_str!("../../docs/monitoring.md"), "| `shardvol_")));

    let rules: Vec<_> = include_str!("../../packaging/alerts.yml")
        .split("- alert:")
        .filter(|rule| rule.contains("shardvol_"))
        .collect();
    assert!(rules.len() >= 10);
    for rule in rules {
        let expression = lines(rule, "expr:");
        let matcher = expression.split(['{', '}']).nth(1).unwrap_or_default();
        let labels = rule.split("$labels.").skip(1).filter_map(|rest| rest.split(' ').next());
        let labels: Vec<_> = labels.filter(|label| !["job", "instance"].contains(label)).collect();
        for name in names(&expression) {
            let fits = |sample: &&str| {
                sample.split(['{', ' ']).next() == Some(name.as_str())
                    && sample.contains(matcher)
                    && labels.iter().all(|label| sample.contains(&format!("{label}=\"")))
            };
            assert!(samples.iter().any(fits), "nothing is served for {rule}\n{text}");
        }
    }
    // Nobody had asked before, so no report had been made.
    assert!(text.contains("shardvol_call_duration_seconds_count{call=\"GetHealth\"} 1\n"), "{text}");
}

#[test]
fn the_http_port_only_reads_and_bounds_its_clients() {
    let site = Site::new(1);
    let node = &site.nodes[0].address;
    let ask = |line: &str, header: &str| exchange(node, &format!("{line} HTTP/1.1\r\n{header}\r\n\r\n")).0;
    assert_eq!(
        ["HEAD /health", "POST /", "GET /../node.toml"].map(|line| ask(line, "Host: localhost")),
        [200, 405, 404]
    );
    assert_eq!(ask("GET /", "Host: other.invalid"), 421);
    assert_eq!(ask("GET /", &format!("Cookie: {}", "x".repeat(100 << 10))), 431);
    assert_eq!(exchange(node, "nonsense\r\n\r\n").0, 400);

    let idle: Vec<_> = (0..100).map(|_| TcpStream::connect(node).unwrap()).collect();
    assert_eq!(get(node, "/ready").0, 200);
    idle.iter().for_each(|stream| stream.set_nonblocking(true).unwrap());
    let open = || idle.iter().filter(|stream| stream.peek(&mut [0]).is_err()).count();
    assert!(open() < 64);
    eventually("silent clients are dropped", || open() == 0);
}

#[test]
fn a_node_runs_without_its_http_port_and_logs_that_as_json() {
    let (site, other) = (Site::new(1), free_address());
    let (node, folder) = (&site.nodes[0].address, &site.nodes[0].folder);
    let restart = |words: &str| {
        site.kill_node(0);
        fs::remove_file(folder.with_extension("log")).unwrap();
        site.processes.start(&format!("node run {words}"), folder);
        assert_says(&site, "SAFE", "no volumes yet");
        fs::read_to_string(folder.with_extension("log")).unwrap()
    };
    let taken = TcpListener::bind(&other).unwrap();
    let log = restart(&format!("--http {other} --http-host proxy.invalid --log-format json --log-level warn"));
    let events: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().all(|event| event["level"] == "WARN" && event["timestamp"].is_string()), "{log}");
    assert!(events[0]["error"].as_str().unwrap().contains(&format!("cannot serve HTTP on {other}")), "{log}");
    drop(taken);
    // A process that another test is starting may hold the listener for a moment, and never answers.
    let answers = |mut stream: TcpStream| stream.write_all(b"?\r\n\r\n").and_then(|()| stream.read_exact(&mut [0]));
    eventually("the node has the port", || TcpStream::connect(&other).and_then(answers).is_ok());
    assert_eq!(exchange(&other, "GET / HTTP/1.1\r\nHost: proxy.invalid\r\n\r\n").0, 200);

    assert!(restart("--http off").contains("this node leads the catalog"));
    let _taken = TcpListener::bind(node).unwrap();
    assert!(restart("").contains(&format!("cannot serve HTTP on {node}")));
    for (words, cause) in [("--http a:b", "HOST:PORT"), ("--log-level inf", "'inf'"), ("--log-format xml", "json")] {
        fails(site.command(&format!("node run {words}")).arg(folder), 2, cause);
    }
}

/// The browser has no network but its own loopback.
#[test]
fn the_page_shows_names_as_text_and_follows_the_site_in_a_browser() {
    in_namespaces(|| {
        let (mut primary, secondary) = (Site::new(1), Site::with_volume(1, 1));
        let name = "<img src=x onerror=\"alert('x')\">&amp;";
        primary.create_volume(1, vec![primary.path(name)]);
        primary.replicate_to(&secondary, "");
        let mut browser = Browser::open(&primary.path("browser"), &format!("http://{}/", primary.nodes[0].address));
        browser.await_true("$('#verdict').className == 'safe'");
        assert!(browser.evaluate("$('.volume td').textContent").as_str().unwrap().ends_with(name));
        assert_eq!(browser.evaluate("document.images.length"), 0);

        primary.session(&secondary, "pause");
        put(&primary, "file", MIB);
        browser.await_true("$('#verdict').innerText.includes('is paused') && document.title.startsWith('warning')");
        browser.await_true("$('#sites').innerText.includes('1.00 MiB') && $('#lag polyline').getBBox().height > 0");
        primary.session(&secondary, "resume");
        browser.await_true("$('#verdict').className == 'safe' && $('#throughput polyline').getBBox().height > 0");

        primary.kill_node(0);
        browser.await_true("$('#stale').checkVisibility()");
        primary.start_node(0);
        browser.await_true("!$('#stale').checkVisibility()");
        let origins = "[...new Set(performance.getEntriesByType('resource').map(it => new URL(it.name).host))].join()";
        assert_eq!(browser.evaluate(origins), primary.nodes[0].address);
    });
}
