//! The program under the name `mount.shardvol`, as `mount -t shardvol` and fstab run it.

use std::ffi::OsString;
use std::path::Path;

/// What `mount` exits with after wrong usage, and after a failure.
pub const STATUSES: (u8, u8) = (1, 32);

/// The `shardvol mount` command that this run stands for, if it has that name.
pub fn arguments() -> Option<Vec<OsString>> {
    let mut given = std::env::args_os();
    (Path::new(&given.next()?).file_name()? == "mount.shardvol").then_some(())?;
    let mut arguments = vec!["shardvol".into(), "mount".into()];
    while let Some(argument) = given.next() {
        match argument.to_str() {
            Some("-n" | "-s" | "-v") => {}
            Some("-f") => arguments.push("--fake".into()),
            Some("-t") => drop(given.next()),
            _ => arguments.push(argument),
        }
    }
    Some(arguments)
}
