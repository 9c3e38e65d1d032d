//! How a running node is watched: its log, and its port for metrics and the status page.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use shardvol_brick::Bricks;
use shardvol_catalog::Catalog;
use shardvol_format::Network;
use shardvol_format::address::parse_address;
use shardvol_monitor::Monitor;
use shardvol_net::{Router, resolve};
use tokio::net::TcpListener;

use crate::output;
use crate::process::{self, LogFilter, LogFormat};

/// For a node on the default site port. Over TCP that number is glusterd's, which may run on the same machine.
const DEFAULT_PORT: u16 = 24080;
/// An address may come up after the node does, or be given up by another program.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Options of `node run`.
#[derive(clap::Args)]
#[command(next_help_heading = "Watching")]
pub struct Watching {
    /// Where to serve the status page, metrics and health, with no password or TLS; 0.0.0.0 is all addresses
    /// [default: 127.0.0.1:24080, or the number of the site's port if that is not 24007]
    #[arg(long, env = "SHARDVOL_HTTP", value_name = "HOST[:PORT]|PORT|off", value_parser = Http::parse)]
    http: Option<Http>,
    /// More host names to answer to over loopback, such as that of a proxy
    #[arg(long, env = "SHARDVOL_HTTP_HOST", value_name = "NAME", value_delimiter = ',')]
    http_host: Vec<String>,
    /// error, warn, info, debug or trace, and exceptions such as info,shardvol_georep=debug
    #[arg(long, env = process::LOG, value_name = "LEVEL", default_value = "info")]
    log_level: LogFilter,
    /// text, or json for one object on each line
    #[arg(long, env = process::LOG_FORMAT, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, Debug, PartialEq)]
enum Http {
    Off,
    /// What is left out is as in the default address.
    At {
        host: Option<String>,
        port: Option<u16>,
    },
}

impl Http {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("off") {
            return Ok(Self::Off);
        }
        let wrong = || "write HOST, HOST:PORT, PORT or off; the host 0.0.0.0 stands for all addresses".to_owned();
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            let port = (!text.is_empty()).then(|| text.parse()).transpose().map_err(|_| wrong())?;
            return Ok(Self::At { host: None, port });
        }
        let address = parse_address(text, Network::Site).map_err(|_| wrong())?;
        let has_port = text.contains(':') && text.trim_matches(['[', ']']).parse::<Ipv6Addr>().is_err();
        let (host, port) = split(&address);
        Ok(Self::At { host: Some(host.to_owned()), port: port.filter(|_| has_port) })
    }
}

fn split(address: &str) -> (&str, Option<u16>) {
    address.rsplit_once(':').map_or((address, None), |(host, port)| (host, port.parse().ok()))
}

/// It follows the node's own address, so that nodes on one machine each get another.
pub fn default_address(node: &str) -> SocketAddr {
    let own = node.parse::<SocketAddr>().ok().map(|node| node.ip()).filter(|ip| ip.is_loopback());
    let port = split(node).1.filter(|port| *port != Network::Site.default_port());
    SocketAddr::new(own.unwrap_or(Ipv4Addr::LOCALHOST.into()), port.unwrap_or(DEFAULT_PORT))
}

async fn listen(host: Option<&str>, port: Option<u16>, node: &str) -> Result<TcpListener> {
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

impl Watching {
    pub fn start_logging(&self) {
        process::log_as(&self.log_level, self.log_format, None);
    }

    /// Serves from now on. A node that cannot have its HTTP port still serves its data.
    pub async fn serve(&self, catalog: &Catalog, bricks: &Bricks, site: &mut Router) {
        let (monitor, node) = (Monitor::start(catalog, bricks, site), catalog.address().to_owned());
        let (host, port) = match self.http.clone() {
            Some(Http::Off) => return,
            Some(Http::At { host, port }) => (host, port),
            None => (None, None),
        };
        let extra = self.http_host.iter().map(|name| split(name.trim()).0);
        let names = [split(&node).0].into_iter().chain(host.as_deref()).chain(extra).map(str::to_owned).collect();
        let mut listener = listen(host.as_deref(), port, &node).await;
        if let Err(error) = &listener {
            tracing::warn!(error = output::explain(error), "the node runs without its status page and metrics");
            // The default address is left to whoever has it, even while that one restarts.
            if host.is_none() && port.is_none() {
                return;
            }
        }
        tokio::spawn(async move {
            loop {
                match listener {
                    Ok(listener) => return monitor.serve_http(listener, names).await,
                    Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
                }
                listener = listen(host.as_deref(), port, &node).await;
            }
        });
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

    #[test]
    fn an_address_may_leave_out_its_host_or_its_port() {
        for (text, host, port) in [
            ("", None, None),
            ("8080", None, Some(8080)),
            (" Node1 ", Some("node1"), None),
            ("0.0.0.0:24007", Some("0.0.0.0"), Some(24007)),
            ("::", Some("[::]"), None),
            ("[::1]:80", Some("[::1]"), Some(80)),
        ] {
            assert_eq!(Http::parse(text), Ok(Http::At { host: host.map(str::to_owned), port }), "{text}");
        }
        assert_eq!(Http::parse("OFF"), Ok(Http::Off));
        for text in [":80", "70000", "node1:x", "http://node1"] {
            assert!(Http::parse(text).is_err(), "{text}");
        }
    }
}
