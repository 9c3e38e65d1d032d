//! What people edit and paste, and folders that a later release has written.

use std::fs;

use crate::harness::*;

#[test]
fn a_node_runs_from_files_that_an_editor_has_saved_and_a_mistake_names_its_line() {
    let site = Site::with_volume(1, 1);
    site.run("put node0/node.toml blob:///vol/file");
    site.kill_node(0);
    let files = "node0/*.{toml,pem} node0/client/*.{toml,pem} brick0/.shardvol/brick.toml";
    shell(&site.path(""), &format!(r"sed -si 's/.*/  & \t\r/; 1s/^/\xef\xbb\xbf/' {files}"));
    site.start_node(0);
    assert!(site.run("get blob:///vol/file -").starts_with("format = 1"));

    site.kill_node(0);
    shell(&site.path(""), "sed -i 's/address =/adress =/' node0/node.toml");
    fails(&mut site.command("node run node0"), 1, "node.toml is not valid at line 3: unknown field `adress`");
}

#[test]
fn a_token_is_read_however_it_was_pasted() {
    let site = Site::new(1);
    for (at, given) in [r#""$(fold -w 70 token | sed 's/.*/ &\r/')""#, "$(fold -w 70 token)", "- < <(fold token)"]
        .into_iter()
        .enumerate()
    {
        fs::write(site.path("token"), site.run("peer token")).unwrap();
        let init = format!("{SHARDVOL} node init new{at} --address {} --link {}", free_address(), free_address());
        assert!(shell(&site.path(""), &format!("{init} --join {given}")).starts_with("node init: success"));
    }
    let init = format!("node init none --address {} --link {} --join -", free_address(), free_address());
    fails(&mut site.command(&init), 1, "standard input holds no token");
}

#[test]
fn a_newer_format_is_refused_with_both_versions_and_left_as_it_is() {
    let site = Site::with_volume(1, 1);
    site.run("put node0/node.toml blob:///vol/file");
    site.kill_node(0);
    let both = |latest: u8| format!("has format 7, and this release reads format {latest}");
    let set_format = |file: &str, from: u8, to: u8| {
        let script = if file.ends_with(".db") {
            let add = format!("INSERT INTO _sqlx_migrations VALUES ({to}, 0, 0, 1, randomblob(48), 0)");
            let change = if to > from { add } else { format!("DELETE FROM _sqlx_migrations WHERE version = {from}") };
            format!("sqlite3 {file} '{change} RETURNING 1'")
        } else {
            format!("grep -cx 'format = {from}' {file}; sed -i '1s/{from}/{to}/' {file}")
        };
        assert_eq!(shell(&site.path(""), &script), "1", "{file}");
    };
    for (file, format, words) in [
        ("node0/node.toml", 1, "node run node0"),
        ("node0/catalog/log.db", 1, "node run node0"),
        ("node0/catalog/state.db", 2, "node run node0"),
        ("node0/client/site.toml", 1, "volume list"),
    ] {
        set_format(file, format, 7);
        fails(&mut site.command(words), 1, &both(format));
        set_format(file, 7, format);
    }
    for file in ["brick0/.shardvol/brick.toml", "brick0/.shardvol/changelog.db"] {
        set_format(file, 1, 7);
        site.start_node(0);
        eventually("the brick says why it is offline", || site.run("volume status").contains(&both(1)));
        site.kill_node(0);
        set_format(file, 7, 1);
    }
    site.start_node(0);
    assert!(site.run("get blob:///vol/file -").starts_with("format = 1"));
}
