//! A released migration never changes: sqlx refuses a database that holds another checksum. Later files may be added.

use std::fs;
use std::path::Path;

use data_encoding::HEXLOWER;
use shardvol_releases::folders;
use sqlx::SqlStr;
use sqlx::migrate::{Migration, MigrationType};

#[test]
fn migrations_have_the_checksums_that_released_databases_hold() {
    let migrations = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../migrations");
    for release in folders() {
        for line in fs::read_to_string(release.join("migrations.txt")).unwrap().lines() {
            let (checksum, name) = line.split_once("  ").unwrap();
            let sql = SqlStr::from_static(fs::read_to_string(migrations.join(name)).unwrap().leak());
            let migration = Migration::new(1, "".into(), MigrationType::Simple, sql, false);
            assert_eq!(HEXLOWER.encode(&migration.checksum), checksum, "{name} is released, and never changes");
        }
    }
}
