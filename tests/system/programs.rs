//! Real programs work on a mount, and the secondary ends up the same.

use crate::harness::{Pair, is_full_size, shell};

#[test]
fn git_clones_and_checks_a_repository() {
    let pair = Pair::sized();
    let source = env!("CARGO_MANIFEST_DIR");
    // A copy of the project need not have its history.
    let made = format!(
        "git init -q origin; cp -r {source}/docs {source}/base/net origin; cd origin; git add .; git -c user.name=test -c user.email=test commit -qm test; pwd"
    );
    let origin = if is_full_size() { source.to_owned() } else { shell(&pair.primary.path(""), &made) };
    assert_eq!(
        shell(
            &pair.near,
            &format!("git clone -q {origin} clone; cd clone; git gc -q; git fsck --no-dangling; git status --short")
        ),
        ""
    );
    pair.assert_synced();
    shell(&pair.far, "git -C clone fsck");
}

#[test]
fn rsync_copies_a_tree_with_links_acls_xattrs_and_holes() {
    let pair = Pair::sized();
    let made = "mkdir -p tree/a; cd tree; cp -a /usr/share/base-files .; truncate -s 9M a/sparse; echo end >>a/sparse; ln a/sparse twin; \
        ln -s nowhere link; mkfifo fifo; setfacl -m u:nobody:r,d:u:daemon:rx a; setfattr -n user.note -v kept twin; pwd";
    let source = if is_full_size() { "/usr/share".to_owned() } else { shell(&pair.primary.path(""), made) };
    shell(&pair.near, &format!("rsync -aHAXS {source}/ copy"));
    pair.assert_synced();
    for mount in [&pair.near, &pair.far] {
        assert_eq!(
            shell(mount, &format!("rsync -aHAXS --checksum --delete --dry-run --itemize-changes {source}/ copy")),
            ""
        );
    }
}

#[test]
fn sqlite_is_written_from_two_mounts_at_once() {
    let (pair, rows) = (Pair::sized(), if is_full_size() { 500 } else { 30 });
    shell(
        &pair.near,
        "sqlite3 db 'CREATE TABLE rows (number INTEGER PRIMARY KEY, filler); CREATE TABLE total (n); INSERT INTO total VALUES (0)'",
    );
    let add =
        "BEGIN IMMEDIATE; UPDATE total SET n = n + 1; INSERT INTO rows SELECT n, randomblob(3000) FROM total; COMMIT;";
    std::thread::scope(|scope| {
        for mount in [pair.near.clone(), pair.primary.mount()] {
            scope.spawn(move || {
                shell(
                    &mount,
                    &format!("for _ in $(seq {rows}); do echo '{add}'; done | sqlite3 -bail -cmd '.timeout 200000' db"),
                )
            });
        }
    });
    pair.assert_synced();
    for mount in [&pair.near, &pair.far] {
        assert_eq!(
            shell(mount, "sqlite3 -readonly db 'PRAGMA integrity_check; SELECT count(*), max(n) FROM rows, total'"),
            format!("ok\n{0}|{0}", 2 * rows)
        );
    }
}

#[test]
fn qemu_img_takes_a_snapshot_and_commits_an_overlay() {
    let pair = Pair::sized();
    shell(&pair.near, "qemu-img create -qf qcow2 base 64M; qemu-io -c 'write -P 1 0 9M' base; qemu-img snapshot -c first base
        qemu-img create -qf qcow2 -b base -F qcow2 top; qemu-io -t none -c 'write -P 2 4M 9M' -c 'write -zu 1M 1M' top; qemu-img commit -q top");
    pair.assert_synced();
    for mount in [&pair.near, &pair.far] {
        shell(
            mount,
            "qemu-img check base; qemu-img compare base top; qemu-io -r -c 'read -P 1 0 1M' -c 'read -P 0 1M 1M' -c 'read -P 2 4M 9M' base",
        );
    }
    shell(&pair.near, "qemu-img snapshot -a first base; qemu-io -r -c 'read -P 1 0 9M' -c 'read -P 0 9M 4M' base");
}
