//! `nbd`: listens for an export's connections until it is told to stop.

use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use shardvol_format::catalog::Kind;
use shardvol_mount::nbd::{Connection, Export, Tls};
use shardvol_shard::Volume;
use shardvol_shard::internal::Client;
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinSet;

use crate::cli::{Globals, NbdArguments, Usage};
use crate::mount::Source;
use crate::output;
use crate::process::{self, Interrupts};

/// The port that is registered for NBD.
const PORT: u16 = 10809;

enum Listener {
    Unix(UnixListener, PathBuf),
    Tcp(TcpListener),
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _removed_already = std::fs::remove_file(path);
        }
    }
}

impl Listener {
    /// A socket that nobody serves any more is replaced.
    fn at(path: &Path) -> std::io::Result<Self> {
        let is_refused = |error: std::io::Error| error.kind() == std::io::ErrorKind::ConnectionRefused;
        if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket())
            && std::os::unix::net::UnixStream::connect(path).is_err_and(is_refused)
        {
            std::fs::remove_file(path)?;
        }
        Ok(Self::Unix(UnixListener::bind(path)?, std::path::absolute(path)?))
    }

    async fn new(arguments: &NbdArguments) -> Result<Self> {
        if let Some(path) = &arguments.socket {
            return Self::at(path).with_context(|| format!("cannot listen on {}", path.display()));
        }
        let text = arguments.listen.as_deref().unwrap_or("127.0.0.1");
        let has_port = text.parse::<SocketAddr>().is_ok() || text.matches(':').count() == 1;
        let text = if has_port { text.to_owned() } else { format!("{text}:{PORT}") };
        let address = shardvol_net::resolve(&text).await.with_context(|| format!("cannot resolve {text}"))?;
        if !address.ip().is_loopback() && arguments.tls_certificates.is_none() {
            return Err(Usage(format!(
                "anyone who reaches {address} could use the file; listen on loopback, or add --tls-certificates"
            ))
            .into());
        }
        Ok(Self::Tcp(TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?))
    }

    fn uri(&self, has_tls: bool) -> Result<String> {
        let scheme = if has_tls { "nbds" } else { "nbd" };
        Ok(match self {
            Self::Unix(_, path) => format!("{scheme}+unix:///?socket={}", path.display()),
            Self::Tcp(listener) => format!("{scheme}://{}", listener.local_addr()?),
        })
    }

    async fn accept(&self) -> std::io::Result<Box<dyn Connection>> {
        Ok(match self {
            Self::Unix(listener, _) => Box::new(listener.accept().await?.0),
            Self::Tcp(listener) => {
                let stream = listener.accept().await?.0;
                stream.set_nodelay(true)?;
                Box::new(stream)
            }
        })
    }
}

pub async fn run(globals: &Globals, arguments: NbdArguments) -> Result<()> {
    let Source { nodes, volume, path } = Source::parse(&arguments.file);
    if path.is_empty() {
        return Err(Usage(format!("name a file in the volume, as in {volume}/disk.raw")).into());
    }
    let tls = arguments.tls_certificates.as_deref().map(Tls::load).transpose()?;
    let (listener, mut interrupts) = (Listener::new(&arguments).await?, Interrupts::catch()?);
    let client = interrupts.or(async { Ok(Client::attach(globals.site_at(&nodes)?, &volume).await?) }).await?;
    process::start_logging("info", None);
    let served = async {
        let (uri, found) = (listener.uri(tls.is_some())?, Volume::from(client.clone()).resolve(Path::new(&path)).await);
        let (gfid, inode) = found.with_context(|| format!("cannot export {path} of volume {volume}"))?;
        ensure!(inode.kind == Kind::File, "{path} is not a regular file");
        let export = Arc::new(Export::new(&client, gfid, path, arguments.read_only, tls).await?);
        output::print(&uri)?;
        crate::service::announce_ready();
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                accepted = listener.accept() => match accepted {
                    Ok(connection) => drop(connections.spawn(serve(export.clone(), connection))),
                    Err(error) => {
                        tracing::warn!(%error, "cannot take a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                },
                Some(_) = connections.join_next() => {}
                _ = interrupts.next() => {
                    connections.shutdown().await;
                    return Ok(());
                }
            }
        }
    };
    let (served, detached) = (served.await, client.detach().await);
    served.and(detached.map_err(Into::into))
}

async fn serve(export: Arc<Export>, connection: Box<dyn Connection>) {
    if let Err(error) = export.serve(connection).await {
        tracing::warn!(%error, "a connection has failed");
    }
}
