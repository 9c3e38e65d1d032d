//! What the lower crates may be built on.

use crate::harness::*;

/// All that is built for a user of this package, each with its features.
fn built_for(package: &str) -> String {
    let mut cargo = command(env!("CARGO"));
    cargo.args(["tree", "--offline", "--locked", "--package", package]);
    cargo.args(["--edges", "normal,build", "--prefix", "none", "--format", "{p} {f}"]);
    let tree = succeeds(cargo.current_dir(env!("CARGO_MANIFEST_DIR")));
    assert!(tree.lines().any(|line| line.starts_with("postcard ")), "{tree}");
    tree
}

#[test]
fn no_network_lies_under_the_formats_the_state_or_the_changelog() {
    let pure = ["aes-gcm", "openraft", "quinn", "rustls", "sqlx", "tokio"];
    let layers =
        [("shardvol-format", &pure[..]), ("shardvol-catalog-state", &pure), ("shardvol-changelog", &pure[..4])];
    for (package, forbidden) in layers {
        let tree = built_for(package);
        let found = Vec::from_iter(tree.lines().filter(|line| forbidden.iter().any(|name| line.starts_with(name))));
        assert!(found.is_empty(), "{package} has come to depend on {found:?}");
    }
}

#[test]
fn users_of_the_library_get_a_tokio_without_its_test_clock() {
    let tree = built_for("shardvol-shard");
    let tokio = tree.lines().find(|line| line.starts_with("tokio ")).unwrap();
    assert!(tokio.contains("time") && !tokio.contains("test-util"), "{tokio}");
}
