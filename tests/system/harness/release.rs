//! The binaries of earlier releases.

use std::process::Command;

use super::succeeds;

/// The path of a release's binary. The first call builds it, which may take minutes.
pub fn released_program(release: u32) -> String {
    succeeds(Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-release")).arg(release.to_string()))
}
