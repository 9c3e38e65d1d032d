//! Running as a systemd service.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;

/// The package's unit, and the folder that it runs.
const UNIT: &str = "/usr/lib/systemd/system/shardvol.service";
const FOLDER: &str = "/var/lib/shardvol";

pub fn start_command(folder: &Path) -> String {
    if folder == FOLDER && Path::new(UNIT).exists() {
        "systemctl enable --now shardvol".to_owned()
    } else {
        format!("shardvol node run {}", folder.display())
    }
}

/// Lets `systemctl start` return. It does nothing outside a service.
pub fn announce_ready() {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let send = || -> io::Result<usize> {
        let address = match socket.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&socket)?,
        };
        UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address)
    };
    if let Err(error) = send() {
        tracing::warn!(%error, "cannot tell systemd that the process is ready");
    }
}
