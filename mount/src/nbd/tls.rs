//! TLS for an export, from a folder laid out as qemu's are. Clients must have a certificate too.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

pub struct Tls(pub(super) TlsAcceptor);

/// All items of one kind in a PEM file, of which there is at least one.
fn read<T: PemObject>(folder: &Path, name: &str) -> io::Result<Vec<T>> {
    let path = folder.join(name);
    let items = T::pem_file_iter(&path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let items = items
        .and_then(|items| if items.is_empty() { Err(rustls::pki_types::pem::Error::NoItemsFound) } else { Ok(items) });
    items.map_err(|cause| io::Error::other(format!("cannot read {}: {cause}", path.display())))
}

impl Tls {
    pub fn load(folder: &Path) -> io::Result<Self> {
        let (provider, mut roots) = (shardvol_net::provider(), RootCertStore::empty());
        for authority in read::<CertificateDer>(folder, "ca-cert.pem")? {
            roots.add(authority).map_err(io::Error::other)?;
        }
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
            .build()
            .map_err(io::Error::other)?;
        let (chain, key) =
            (read(folder, "server-cert.pem")?, read::<PrivateKeyDer>(folder, "server-key.pem")?.swap_remove(0));
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(chain, key));
        Ok(Self(Arc::new(config.map_err(io::Error::other)?).into()))
    }
}
