//! A site's certificate authority, and the certificates that it issues. Each names one role.

use std::fmt;
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
};
use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::{Deserialize, Serialize};

use crate::{InvitationId, SessionId};

/// The name in every node's certificate. Trust comes from the site's authority, not from DNS.
pub(crate) const SERVER_NAME: &str = "node.shardvol.invalid";

#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
    #[error("the certificate or its key is unusable: {0}")]
    Unusable(#[from] rustls::Error),
}

/// What the holder of a certificate is to the site that issued it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Node,
    /// Uses and administers all of the site's volumes.
    Client,
    /// May redeem one token, and nothing else.
    Invited(InvitationId),
    /// The other end of one session.
    Remote(SessionId),
}

impl Role {
    pub fn is_node(self) -> bool {
        self == Self::Node
    }

    pub fn is_member(self) -> bool {
        matches!(self, Self::Node | Self::Client)
    }

    pub fn invitation(self) -> Option<InvitationId> {
        if let Self::Invited(id) = self { Some(id) } else { None }
    }

    fn common_name(self) -> String {
        match self {
            Self::Node => "node".to_owned(),
            Self::Client => "client".to_owned(),
            Self::Invited(id) => format!("invited {id}"),
            Self::Remote(id) => format!("remote {id}"),
        }
    }

    pub(crate) fn of(certificate: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
        let name = certificate.subject().iter_common_name().next()?.as_str().ok()?;
        match name.split_once(' ').unwrap_or((name, "")) {
            ("node", "") => Some(Self::Node),
            ("client", "") => Some(Self::Client),
            ("invited", id) => Some(Self::Invited(InvitationId(id.parse().ok()?))),
            ("remote", id) => Some(Self::Remote(SessionId(id.parse().ok()?))),
            _ => None,
        }
    }
}

/// A site's root certificate and its key, in DER. Every node holds them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Authority {
    pub(crate) certificate: Vec<u8>,
    pub(crate) key: Vec<u8>,
}

impl Authority {
    pub fn create() -> Result<Self, IdentityError> {
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let certificate = Self::parameters().self_signed(&key)?;
        Ok(Self { certificate: certificate.der().to_vec(), key: key.serialize_der() })
    }

    fn parameters() -> CertificateParams {
        let mut parameters = named("shardvol site");
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters
    }

    pub fn issue(&self, role: Role) -> Result<Credentials, IdentityError> {
        let mut parameters = named(&role.common_name());
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if role.is_node() {
            parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            parameters.subject_alt_names = vec![rcgen::SanType::DnsName(SERVER_NAME.try_into()?)];
        }
        let issuer = Issuer::new(Self::parameters(), KeyPair::try_from(&self.key[..])?);
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        Ok(Credentials {
            authority: self.certificate.clone(),
            certificate: parameters.signed_by(&key, &issuer)?.der().to_vec(),
            key: key.serialize_der(),
        })
    }
}

fn named(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

/// A certificate, its key, and the authority to trust, in DER.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    pub(crate) authority: Vec<u8>,
    pub(crate) certificate: Vec<u8>,
    pub(crate) key: Vec<u8>,
}

impl Credentials {
    pub(crate) fn roots(&self) -> Result<Arc<RootCertStore>, IdentityError> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from(self.authority.clone()))?;
        Ok(Arc::new(roots))
    }

    pub(crate) fn chain(&self) -> Vec<CertificateDer<'static>> {
        vec![self.certificate.clone().into()]
    }

    pub(crate) fn private_key(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::Pkcs8(self.key.clone().into())
    }
}

/// Leaves the key out, so that it cannot reach a log.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credentials({:?})", Role::of(&self.certificate))
    }
}
