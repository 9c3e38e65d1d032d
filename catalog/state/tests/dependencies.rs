//! What the crate may be built on.

use std::process::Command;

const FORBIDDEN: [&str; 5] = ["openraft", "quinn", "rustls", "sqlx", "tokio"];

#[test]
fn no_runtime_network_or_database_lies_under_the_state() {
    let output = Command::new(env!("CARGO"))
        .args(["tree", "--offline", "--locked", "--package", env!("CARGO_PKG_NAME")])
        .args(["--edges", "normal,build", "--prefix", "none"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let tree = String::from_utf8(output.stdout).unwrap();
    assert!(tree.lines().any(|line| line.starts_with("postcard ")), "{tree}");
    let found: Vec<_> = tree.lines().filter(|line| FORBIDDEN.iter().any(|name| line.starts_with(name))).collect();
    assert!(found.is_empty(), "the state has come to depend on {found:?}");
}
