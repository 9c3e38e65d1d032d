//! A site's certificate authority, and the certificates that it issues. Each names one role.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    PublicKeyData,
};
use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::{Deserialize, Serialize};

use crate::endpoint::client_config;
use crate::{Caller, Network, Pass, PublicKey, Role};

/// The name in every node's certificate. Trust comes from the site's authority, not from DNS.
pub(crate) const SERVER_NAME: &str = "node.shardvol.invalid";

#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
    #[error("the certificate or its key is unusable: {0}")]
    Unusable(#[from] rustls::Error),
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

    /// Credentials that never expire.
    pub fn issue(&self, role: Role) -> Result<Credentials, IdentityError> {
        let mut parameters = for_role(role);
        if role.is_node() {
            parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            parameters.subject_alt_names = vec![rcgen::SanType::DnsName(SERVER_NAME.try_into()?)];
        }
        self.with_new_key(&parameters)
    }

    pub fn issue_pass(&self, pass: &Pass) -> Result<Credentials, IdentityError> {
        self.with_new_key(&for_pass(pass))
    }

    /// The certificate for a key that stays with its holder.
    pub fn certify(&self, pass: &Pass, key: PublicKey) -> Result<Vec<u8>, IdentityError> {
        self.sign(&for_pass(pass), &key)
    }

    pub fn renew(&self, credentials: &Credentials, pass: &Pass) -> Result<Credentials, IdentityError> {
        Ok(credentials.with_certificate(self.sign(&for_pass(pass), &KeyPair::try_from(&credentials.key[..])?)?))
    }

    /// Whether they are for this site, and their key fits their certificate.
    pub fn recognises(&self, credentials: &Credentials) -> bool {
        credentials.authority == self.certificate && client_config(Network::Site, credentials).is_ok()
    }

    fn with_new_key(&self, parameters: &CertificateParams) -> Result<Credentials, IdentityError> {
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let certificate = self.sign(parameters, &key)?;
        Ok(Credentials { authority: self.certificate.clone(), certificate, key: key.serialize_der() })
    }

    fn sign(&self, parameters: &CertificateParams, key: &impl PublicKeyData) -> Result<Vec<u8>, IdentityError> {
        let issuer = Issuer::new(Self::parameters(), KeyPair::try_from(&self.key[..])?);
        Ok(parameters.signed_by(key, &issuer)?.der().to_vec())
    }
}

impl PublicKeyData for PublicKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

fn for_role(role: Role) -> CertificateParams {
    let mut parameters = named(&role.name());
    parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    parameters
}

/// It is valid from long ago, so that a slow clock shuts nobody out.
fn for_pass(pass: &Pass) -> CertificateParams {
    let mut parameters = for_role(pass.role());
    parameters.distinguished_name.push(DnType::OrganizationalUnitName, pass.unit());
    let seconds = pass.expires.seconds.clamp(0, parameters.not_after.unix_timestamp());
    parameters.not_after = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds.unsigned_abs());
    parameters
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
    pub(crate) fn role(&self) -> Option<Role> {
        Caller::of(&self.certificate).map(|caller| caller.role)
    }

    pub fn pass(&self) -> Option<Pass> {
        Caller::of(&self.certificate)?.pass
    }

    /// For the same site, with a key that has no certificate yet.
    pub fn with_new_key(&self) -> Result<(Self, PublicKey), IdentityError> {
        let pair = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let public = pair.public_key_raw().try_into().map_err(|_| rcgen::Error::CouldNotParseKeyPair)?;
        Ok((Self { certificate: Vec::new(), key: pair.serialize_der(), ..self.clone() }, PublicKey(public)))
    }

    pub fn with_certificate(&self, certificate: Vec<u8>) -> Self {
        Self { certificate, ..self.clone() }
    }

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
        write!(f, "Credentials({:?})", self.role())
    }
}
