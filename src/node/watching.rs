//! The options that say how a running node is watched: its log, and its port for metrics and the status page.

use std::net::Ipv6Addr;

use shardvol_format::Network;
use shardvol_format::address::parse_address;
use shardvol_node::status_page::{Settings, split};

use crate::process::{self, LogFilter, LogFormat};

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

impl Watching {
    pub fn start_logging(&self) {
        process::log_as(&self.log_level, self.log_format, None);
    }

    /// There are none if the page is off.
    pub fn status_page(self) -> Option<Settings> {
        let (host, port) = match self.http {
            Some(Http::Off) => return None,
            Some(Http::At { host, port }) => (host, port),
            None => (None, None),
        };
        Some(Settings { host, port, names: self.http_host })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
