//! What programs and scripts rely on in each release is still there: commands, flags, defaults, keys and the Rust API.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::path::Path;

use serde_json::Value;

use crate::harness::*;

/// One thing that a binary offers on each line.
type Facts = BTreeSet<String>;

/// Checks that today's binary has all that is in each release's file of this name. It may have more.
fn assert_kept(name: &str, facts_of: impl Fn(&str) -> Facts) {
    if let Some(release) = shardvol_releases::new_release() {
        let text: String = facts_of(&released_program(release)).iter().map(|fact| format!("{fact}\n")).collect();
        let mut file = fs::File::create_new(shardvol_releases::folder(release).join(name)).unwrap();
        file.write_all(text.as_bytes()).unwrap();
    }
    let today = facts_of(SHARDVOL);
    for release in shardvol_releases::folders() {
        let kept = fs::read_to_string(release.join(name)).unwrap();
        let gone: Vec<_> = kept.lines().filter(|fact| !today.contains(*fact)).collect();
        assert!(gone.is_empty(), "these of {} are gone:\n{}", release.display(), gone.join("\n"));
    }
}

/// The lines under a heading of `--help`.
fn section<'a>(help: &'a str, heading: &'a str) -> impl Iterator<Item = &'a str> {
    help.lines().skip_while(move |line| !line.starts_with(heading)).take_while(|line| !line.is_empty())
}

/// Notes a command's flags and the words of its grammar, and then those of the commands below it.
fn note_help(program: &str, words: &[&str], facts: &mut Facts) {
    let help = succeeds(command(program).args(words).arg("-h"));
    let name = [&["shardvol"], words].concat().join(" ");
    let listed = help.lines().map(str::trim_start).filter(|line| line.starts_with('-'));
    let flags = listed.flat_map(|line| line.split([' ', ',']).take(3)).filter(|word| word.starts_with('-'));
    let usage = section(&help, "Usage:").flat_map(|line| line.split([' ', '[', ']', '|']));
    let is_literal = |word: &&str| !word.is_empty() && word.chars().all(|c| c.is_ascii_lowercase() || c == '-');
    let grammar = usage.filter(is_literal).filter(|word| *word != "shardvol" && !words.contains(word));
    facts.extend(flags.chain(grammar).map(|word| format!("{name}: {word}")));
    let commands = section(&help, "Commands:").filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    for below in commands.filter(|below| !["", "help"].contains(below)) {
        note_help(program, &[words, &[below]].concat(), facts);
    }
}

#[test]
fn commands_and_flags_are_as_released() {
    assert_kept("commands.txt", |program| {
        let mut facts = Facts::new();
        note_help(program, &[], &mut facts);
        facts
    });
}

#[test]
fn options_and_their_defaults_are_as_released() {
    assert_kept("options.txt", |program| {
        let site = Site::running(program, 1);
        for (at, volume) in ["vol", "other"].iter().enumerate() {
            site.run(&format!("volume create {volume} {} force", site.brick(0, at)));
            site.run(&format!("volume start {volume}"));
        }
        site.run(&format!("volume geo-replication vol {}::other create", site.nodes[0].link));
        let defaults = |words: &str| {
            let Value::Object(options) = site.json(words) else { panic!("`{words}` prints an object") };
            Vec::from_iter(options.iter().map(|(key, value)| format!("{words}: {key} = {value}")))
        };
        ["volume get vol all", "volume geo-replication vol config"].into_iter().flat_map(defaults).collect()
    });
}

/// Notes the path of each value, and then its type too. A null may become anything.
fn note_json(path: &str, value: &Value, facts: &mut Facts) {
    facts.insert(path.to_owned());
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| note_json(&format!("{path}[]"), item, facts));
            "array"
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(key, field)| note_json(&format!("{path}.{key}"), field, facts));
            "object"
        }
    };
    facts.insert(format!("{path} {kind}"));
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

fn knows_the_lag(report: &Value) -> bool {
    report["sessions"][0]["lag_seconds"].is_number()
}

/// Runs commands at a site, and notes the keys that they print.
struct Keys<'a> {
    site: &'a Site,
    /// Words in capitals, and the addresses and paths that they stand for.
    places: Vec<(&'static str, String)>,
    facts: Facts,
}

impl Keys<'_> {
    /// The status is not looked at: a failure prints keys too, and if it prints others those are missed.
    fn printed(&self, words: &str) -> String {
        let words = self.places.iter().fold(words.to_owned(), |words, (name, place)| words.replace(name, place));
        let output = self.site.command(&format!("{words} --yes")).output().unwrap();
        assert!(!output.stdout.is_empty(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Each of these takes commands with semicolons between them.
    fn json(&mut self, commands: &str) {
        for words in commands.split(';').map(str::trim) {
            let printed = self.printed(&format!("{words} --json"));
            for value in serde_json::Deserializer::from_str(&printed).into_iter() {
                let value = value.unwrap_or_else(|error| panic!("{words}: {error}: {printed}"));
                note_json(&format!("{words} --json: $"), &value, &mut self.facts);
            }
        }
    }

    /// For a report that lacks some values while the site settles. The one that is noted is the one that has settled.
    fn json_when(&mut self, words: &str, has_settled: impl Fn(&Value) -> bool) {
        let mut report = Value::Null;
        eventually(&format!("`{words}` has settled"), || {
            report = serde_json::from_str(&self.printed(&format!("{words} --json"))).unwrap();
            has_settled(&report)
        });
        note_json(&format!("{words} --json: $"), &report, &mut self.facts);
    }

    fn xml(&mut self, commands: &str) {
        for words in commands.split(';').map(str::trim) {
            let paths = read_xml(&self.printed(&format!("{words} --xml"))).into_keys();
            self.facts.extend(paths.map(|path| format!("{words} --xml: /{path}")));
        }
    }

    fn both(&mut self, commands: &str) {
        self.json(commands);
        self.xml(commands);
    }

    fn await_printed(&self, words: &str, part: &str) {
        eventually(&format!("`{words}` says '{part}'"), || self.printed(words).contains(part));
    }

    fn of_files(&mut self) {
        shell(&self.site.path(""), "mkdir -p tree/dir; seq 9999 >tree/dir/file; ln -s dir tree/link");
        self.json(
            "import tree vol --state journals; ls blob:///vol; ls -l blob:///vol/dir;
            stat blob:///vol/dir/file; stat blob:///vol/link",
        );
    }

    fn of_settings(&mut self) {
        self.xml(
            "peer probe PEER; peer label PEER failure-domain rack; volume set vol network.ping-timeout 50;
            volume quota vol enable; volume quota vol limit-usage /dir 1GB; volume quota vol limit-objects /dir 99;
            volume bitrot vol scrub-throttle aggressive; volume pool vol set /dir replica 3",
        );
        self.site.run("access token waiting --volume vol:ro");
        self.site.run("snapshot create first vol no-timestamp description some");
        self.site.run("snapshot clone copy vol@first");
        self.site.run("snapshot schedule add daily vol --every 1d --keep 2");
        self.await_printed("snapshot list", "daily");
        self.both(
            "peer status; pool list; volume list; volume info; volume get vol ping-timeout; volume get vol all;
            volume quota vol list; volume quota vol list-objects",
        );
        self.json(
            "access list; snapshot list; snapshot info; snapshot schedule list; volume encryption vol status;
            volume pool vol list; volume pool vol get /dir/file; volume changelog vol FIRST",
        );
        self.xml("volume reset vol network.ping-timeout; volume info nope; volume status nope");
    }

    fn of_health(&mut self) {
        self.xml("volume heal vol; volume heal vol full; volume bitrot vol scrub ondemand");
        eventually("each brick has been scrubbed", || {
            let printed = self.printed("volume bitrot vol scrub status --json");
            !printed.contains("null")
        });
        self.site.await_healed();
        self.both(
            "volume status; volume status vol detail; volume status vol clients; volume heal vol info;
            volume heal vol info summary; volume heal vol info split-brain; volume heal vol statistics heal-count;
            volume bitrot vol scrub status",
        );
    }

    fn of_the_session(&mut self) {
        self.xml("volume geo-replication SESSION config checkpoint now; volume geo-replication SESSION wait");
        self.await_printed("volume geo-replication SESSION status detail", " Yes ");
        self.both(
            "volume geo-replication SESSION status; volume geo-replication SESSION status detail;
            volume geo-replication SESSION config; volume geo-replication SESSION config sync_jobs",
        );
        self.json_when("status --all", |report| report["verdict"] == "safe" && knows_the_lag(report));
        self.json("volume geo-replication SESSION verify");
        self.xml(
            "volume geo-replication SESSION pause; volume geo-replication SESSION resume;
            volume geo-replication SESSION stop; volume geo-replication SESSION start",
        );
    }

    fn of_layouts(&mut self) {
        self.xml("volume add-brick vol SET; volume rebalance vol start");
        self.await_printed("volume rebalance vol status", "completed");
        self.both("volume rebalance vol status; volume status vol tasks");
        self.xml("volume remove-brick vol SET start");
        self.await_printed("volume remove-brick vol SET status", "completed");
        self.both("volume remove-brick vol SET status");
        self.xml("volume remove-brick vol SET commit; volume create third disperse 3 redundancy 1 SPARE force");
        self.site.new_key("node0/client/volume.key");
        self.xml("volume start third; volume encryption third enable client-keys");
        self.both("volume info third");
        self.json("volume encryption third status");
        self.xml("volume stop third; volume delete third");
    }

    fn of_trouble(&mut self) {
        self.site.kill_node(2);
        self.json_when("status", |report| {
            let mut bricks = items(&report["volumes"]).flat_map(|volume| items(&volume["bricks"]));
            report["leader"].is_string() && knows_the_lag(report) && bricks.any(|brick| brick["fault"].is_string())
        });
        self.site.processes.kill_all();
        self.json("salvage node0 node1 brick0 brick1 --only vol --to whole");
        self.site.pieces(0).into_iter().for_each(|(piece, _)| fs::remove_file(piece).unwrap());
        self.json("salvage node0 brick0 --only vol --to partial");
    }
}

#[test]
fn the_keys_of_json_and_xml_are_as_released() {
    assert_kept("keys.txt", |program| {
        let site = Site::running(program, 3).and_volume(1);
        let far = Site::running(program, 1).and_volume(1);
        site.replicate_to(&far, "");
        site.mount();
        let places = vec![
            ("SESSION", format!("vol {}::vol", far.nodes[0].link)),
            ("PEER", site.nodes[1].address.clone()),
            ("FIRST", site.brick(0, 0)),
            ("SET", site.set(1)),
            ("SPARE", site.set(2)),
        ];
        let mut keys = Keys { site: &site, places, facts: Facts::new() };
        keys.of_files();
        keys.of_settings();
        keys.of_health();
        keys.of_the_session();
        keys.of_layouts();
        keys.of_trouble();
        keys.facts
    });
}

#[test]
fn the_examples_of_the_first_release_run_unchanged() {
    let site = Site::with_volume(3, 1);
    site.await_healed();
    let run = |name: &str| {
        let example = Path::new(SHARDVOL).with_file_name(format!("examples/release-1-{name}"));
        succeeds(command(example.to_str().unwrap()).arg("vol").env("SHARDVOL_CONFIG", site.config()))
    };
    assert_eq!(run("files"), "example.img has 1073741831 bytes, and ends with \"the end\"");
    assert_eq!(run("blobs"), "example.old: the first draft\nexample.txt: the final text");
    assert_eq!(run("log"), "started\nworking\ndone");
}
