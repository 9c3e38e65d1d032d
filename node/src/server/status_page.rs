//! The node's port for metrics and the status page. A node that cannot have it still serves its data.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use shardvol_catalog::Catalog;
use shardvol_format::Network;
use shardvol_monitor::Monitor;
use shardvol_net::resolve;
use shardvol_task::{Job, Next, Progress};
use tokio::net::TcpListener;

use crate::explain;

/// For a node on the default site port. Over TCP that number is glusterd's, which may run on the same machine.
const DEFAULT_PORT: u16 = 24080;
/// An address may come up after the node does, or be given up by another program.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Where the page is served. What is left out is as in the [`default_address`].
pub struct Settings {
    pub host: Option<String>,
    pub port: Option<u16>,
    /// More host names to answer to over loopback.
    pub names: Vec<String>,
}

/// An address's host and port.
pub fn split(address: &str) -> (&str, Option<u16>) {
    address.rsplit_once(':').map_or((address, None), |(host, port)| (host, port.parse().ok()))
}

/// It follows the node's own address, so that nodes on one machine each get another.
pub fn default_address(node: &str) -> SocketAddr {
    let own = node.parse::<SocketAddr>().ok().map(|node| node.ip()).filter(|ip| ip.is_loopback());
    let port = split(node).1.filter(|port| *port != Network::Site.default_port());
    SocketAddr::new(own.unwrap_or(Ipv4Addr::LOCALHOST.into()), port.unwrap_or(DEFAULT_PORT))
}

async fn listen(Settings { host, port, .. }: &Settings, node: &str) -> Result<TcpListener> {
    let mut socket = default_address(node);
    socket.set_port(port.unwrap_or(socket.port()));
    if let Some(host) = host {
        let address = format!("{host}:{}", socket.port());
        socket = resolve(&address).await.with_context(|| format!("cannot resolve {host}, which --http names"))?;
    }
    let listener = TcpListener::bind(socket).await;
    let listener =
        listener.with_context(|| format!("cannot serve HTTP on {socket}; give --http another address, or `off`"))?;
    tracing::info!(url = format!("http://{}/", listener.local_addr()?), "serving the status page");
    Ok(listener)
}

/// Serves from now on, or from when the address that was asked for can be had.
pub(super) async fn serve(catalog: &Catalog, monitor: Monitor, settings: Settings) {
    let node = catalog.address().to_owned();
    let first_try = listen(&settings, &node).await;
    if let Err(error) = &first_try {
        tracing::warn!(error = explain(error), "the node runs without its status page and metrics");
        // The default address is left to whoever has it, even while that one restarts.
        if settings.host.is_none() && settings.port.is_none() {
            return;
        }
    }
    tokio::spawn(catalog.jobs().run(StatusPage { monitor, settings, node, first_try: Some(first_try) }));
}

/// A unit is one try at the port, and serves it if that succeeds.
struct StatusPage {
    monitor: Monitor,
    settings: Settings,
    node: String,
    /// It is made before the node says that it is ready.
    first_try: Option<Result<TcpListener>>,
}

impl Job for StatusPage {
    const NAME: &'static str = "status-page";
    type End = ();

    async fn work(&mut self, progress: &Progress) -> Next<()> {
        let listener = match self.first_try.take() {
            Some(outcome) => outcome,
            None => listen(&self.settings, &self.node).await,
        };
        match listener {
            Ok(listener) => {
                progress.recovered();
                progress.idle(self.monitor.clone().serve_http(listener, self.names())).await;
                Next::End(())
            }
            Err(error) => {
                progress.held_up(explain(&error));
                Next::After(RETRY_PAUSE)
            }
        }
    }
}

impl StatusPage {
    fn names(&self) -> Vec<String> {
        let extra = self.settings.names.iter().map(|name| split(name.trim()).0);
        [split(&self.node).0].into_iter().chain(self.settings.host.as_deref()).chain(extra).map(str::to_owned).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_address_is_on_loopback_and_leaves_glusterds_port_alone() {
        let nodes = ["node1:24007", "10.0.0.1:5000", "127.1.2.3:5000", "[::1]:24007", "[fd00::1]:5000"];
        let expected = ["127.0.0.1:24080", "127.0.0.1:5000", "127.1.2.3:5000", "[::1]:24080", "127.0.0.1:5000"];
        assert_eq!(nodes.map(|node| default_address(node).to_string()), expected);
    }
}
