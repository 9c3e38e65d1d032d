//! QUIC endpoints with mutual TLS. The protocol's version is part of its ALPN name.
//!
//! Every release also offers the name that ends in `/other`. A server that finds no better one in common
//! closes the connection with its own version, so that the caller can name both.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use quinn::crypto::{CryptoError, HmacKey};
use quinn::{ConnectionError, Endpoint, EndpointConfig, TransportConfig, TransportErrorCode, VarInt};
use rustls::server::WebPkiClientVerifier;
use shardvol_format::{Credentials, Network, RpcError};

use crate::IdentityError;
use crate::channel::unreachable;
use crate::identity::Tls;

/// Larger packets cost less CPU up to about here; beyond it, segmented sends start to be lost.
const MAX_PACKET: u16 = 6400;
/// The kernel lowers this to `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 4 << 20;
/// Enough for one stream to fill 1 Gbit/s over 60 ms.
const STREAM_WINDOW: u32 = 8 << 20;
/// Enough for one shard to fill 300 Mbit/s over 100 ms.
const LINK_STREAM_WINDOW: u32 = 4 << 20;
/// Bounds what one peer can make us buffer.
const CONNECTION_WINDOW: u32 = 64 << 20;
const MAX_CALLS: u32 = 1024;
/// TLS alerts.
const CERTIFICATE_EXPIRED: u8 = 45;
const NO_APPLICATION_PROTOCOL: u8 = 120;
pub(crate) const VERSION: u32 = 1;
const OTHER_VERSION: &str = "/other";

/// Codes with which a server closes a connection. The reason is text.
pub(crate) const REFUSED: VarInt = VarInt::from_u32(1);
pub(crate) const CROWDED: VarInt = VarInt::from_u32(2);
const WRONG_VERSION: VarInt = VarInt::from_u32(3);

fn protocols(network: Network, version: u32) -> Vec<Vec<u8>> {
    let name = if network == Network::Site { "shardvol" } else { "shardvol-link" };
    vec![format!("{name}/{version}").into(), format!("{name}{OTHER_VERSION}").into()]
}

fn transport(network: Network) -> Arc<TransportConfig> {
    let (keep_alive_s, idle_ms) = match network {
        Network::Site => (2, 10_000),
        Network::Link => (3, 12_000),
    };
    let mut discovery = quinn::MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_PACKET);
    let mut transport = TransportConfig::default();
    transport
        .mtu_discovery_config(Some(discovery))
        .max_concurrent_bidi_streams(MAX_CALLS.into())
        .max_concurrent_uni_streams(0u32.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(CONNECTION_WINDOW.into())
        .send_window(2 * u64::from(STREAM_WINDOW))
        .keep_alive_interval(Some(Duration::from_secs(keep_alive_s)))
        .max_idle_timeout(Some(VarInt::from_u32(idle_ms).into()));
    if network == Network::Site {
        transport.initial_rtt(Duration::from_millis(10));
    } else {
        // With room for all shards that can be on their way, a small call never waits behind them.
        let window = (shardvol_format::settings::MAX_JOBS as u32 + 4) * LINK_STREAM_WINDOW;
        transport
            .stream_receive_window(LINK_STREAM_WINDOW.into())
            .receive_window(window.into())
            .send_window(window.into())
            .congestion_controller_factory(Arc::new(crate::congestion::Factory));
    }
    Arc::new(transport)
}

/// Signs stateless resets with a key that outlives the process, so that peers learn at once that
/// a restarted node has forgotten their connections.
struct ResetKey([u8; 32]);

impl HmacKey for ResetKey {
    fn sign(&self, data: &[u8], signature: &mut [u8]) {
        signature.copy_from_slice(blake3::keyed_hash(&self.0, data).as_bytes());
    }

    fn signature_len(&self) -> usize {
        blake3::OUT_LEN
    }

    fn verify(&self, data: &[u8], signature: &[u8]) -> Result<(), CryptoError> {
        if blake3::keyed_hash(&self.0, data) == *signature { Ok(()) } else { Err(CryptoError) }
    }
}

/// AES-128-GCM comes first: it is the fastest suite on processors with AES instructions.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// Opens a port that accepts only certificates of the site's authority.
pub fn listen(address: SocketAddr, network: Network, credentials: &Credentials) -> io::Result<Endpoint> {
    listen_in(VERSION, address, network, credentials)
}

pub(crate) fn listen_in(
    version: u32,
    address: SocketAddr,
    network: Network,
    credentials: &Credentials,
) -> io::Result<Endpoint> {
    let roots = credentials.roots().map_err(io::Error::other)?;
    let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider()).build().map_err(io::Error::other)?;
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(io::Error::other)?
        .with_client_cert_verifier(verifier)
        .with_single_cert(credentials.chain(), credentials.private_key())
        .map_err(io::Error::other)?;
    tls.alpn_protocols = protocols(network, version);
    let tls = QuicServerConfig::try_from(tls).map_err(io::Error::other)?;
    let mut server = quinn::ServerConfig::with_crypto(Arc::new(tls));
    server.transport_config(transport(network));

    let secret = [&credentials.key[..], &protocols(network, version).concat()].concat();
    let key = ResetKey(blake3::derive_key("shardvol stateless reset", &secret));
    let mut config = EndpointConfig::new(Arc::new(key));
    config.cid_generator(|| Box::new(quinn_proto::RandomConnectionIdGenerator::new(8)));
    bind(address, config, Some(server))
}

pub(crate) fn bind(
    address: SocketAddr,
    mut config: EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> io::Result<Endpoint> {
    let socket = UdpSocket::bind(address)?;
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER)?;
    rustix::net::sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER)?;
    config.max_udp_payload_size(MAX_PACKET).map_err(io::Error::other)?;
    Endpoint::new(config, server, socket, Arc::new(quinn::TokioRuntime))
}

pub(crate) fn client_config(network: Network, credentials: &Credentials) -> Result<quinn::ClientConfig, IdentityError> {
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(credentials.roots()?)
        .with_client_auth_cert(credentials.chain(), credentials.private_key())?;
    tls.alpn_protocols = protocols(network, VERSION);
    let tls = QuicClientConfig::try_from(tls).map_err(|cause| rustls::Error::General(cause.to_string()))?;
    let mut config = quinn::ClientConfig::new(Arc::new(tls));
    config.transport_config(transport(network));
    Ok(config)
}

/// Whether a caller speaks this server's `version`. If not, it has been told.
pub(crate) fn check_version(connection: &quinn::Connection, version: u32) -> bool {
    let agreed = connection.handshake_data().and_then(|any| any.downcast::<HandshakeData>().ok()?.protocol);
    let is_own = agreed.is_some_and(|name| !name.ends_with(OTHER_VERSION.as_bytes()));
    if !is_own {
        connection.close(WRONG_VERSION, version.to_string().as_bytes());
    }
    is_own
}

/// Tells a refusal, which is final, from a lost connection.
pub(crate) fn connection_error(address: &str, error: &ConnectionError) -> RpcError {
    let code = match error {
        ConnectionError::TransportError(error) => error.code,
        ConnectionError::ConnectionClosed(close) => close.error_code,
        ConnectionError::ApplicationClosed(close) => {
            let (reason, address) = (String::from_utf8_lossy(&close.reason), address.to_owned());
            return match (close.error_code, reason.parse()) {
                (REFUSED, _) => RpcError::Refused { address, cause: reason.escape_debug().to_string() },
                (WRONG_VERSION, Ok(theirs)) => RpcError::Version { address, theirs, ours: VERSION },
                _ => unreachable(&address, error),
            };
        }
        _ => return unreachable(address, error),
    };
    let (address, is_tls_alert) = (address.to_owned(), u64::from(code) >> 8 == 1);
    if code == TransportErrorCode::crypto(NO_APPLICATION_PROTOCOL) {
        RpcError::Untrusted { address, cause: "it speaks another protocol on that port".to_owned() }
    } else if code == TransportErrorCode::crypto(CERTIFICATE_EXPIRED) {
        RpcError::Refused { address, cause: "they have expired".to_owned() }
    } else if is_tls_alert {
        RpcError::Untrusted { address, cause: error.to_string() }
    } else {
        unreachable(&address, error)
    }
}
