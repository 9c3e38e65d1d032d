//! A site's certificate authority, and the certificates that it issues. Each names one role.

use std::sync::Arc;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    PublicKeyData, SigningKey,
};
use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use shardvol_format::sent::georep::SessionError;
use shardvol_format::{Authority, Credentials, Network, Pass, PublicKey, Role};

use crate::endpoint::{client_config, provider};

/// The name in every node's certificate. Trust comes from the site's authority, not from DNS.
pub(crate) const SERVER_NAME: &str = "node.shardvol.invalid";

#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
    #[error("the certificate or its key is unusable: {0}")]
    Unusable(#[from] rustls::Error),
    #[error("the node's copy of the site's key is damaged, and no other node has sent it yet")]
    NoSiteKey,
}

impl From<IdentityError> for SessionError {
    fn from(cause: IdentityError) -> Self {
        Self::Credentials { cause: cause.to_string() }
    }
}

/// What an [`Authority`] does with its key.
pub trait Issuing: Sized {
    fn create() -> Result<Self, IdentityError>;

    /// Credentials that never expire.
    fn issue(&self, role: Role) -> Result<Credentials, IdentityError>;

    fn issue_pass(&self, pass: &Pass) -> Result<Credentials, IdentityError>;

    /// The certificate for a key that stays with its holder.
    fn certify(&self, pass: &Pass, key: PublicKey) -> Result<Vec<u8>, IdentityError>;

    fn renew(&self, credentials: &Credentials, pass: &Pass) -> Result<Credentials, IdentityError>;

    /// Whether they are for this site, and their key fits their certificate.
    fn recognises(&self, credentials: &Credentials) -> bool;

    /// Whether they are also signed by it, and have not expired.
    fn vouches_for(&self, credentials: &Credentials) -> bool;

    /// Whether its certificate is as its key has signed it.
    fn is_sound(&self) -> bool;
}

impl Issuing for Authority {
    fn create() -> Result<Self, IdentityError> {
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let certificate = for_authority().self_signed(&key)?;
        Ok(Self { certificate: certificate.der().to_vec(), key: key.serialize_der() })
    }

    fn issue(&self, role: Role) -> Result<Credentials, IdentityError> {
        let mut parameters = for_role(role);
        if role.is_node() {
            parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            parameters.subject_alt_names = vec![rcgen::SanType::DnsName(SERVER_NAME.try_into()?)];
        }
        with_new_key(self, &parameters)
    }

    fn issue_pass(&self, pass: &Pass) -> Result<Credentials, IdentityError> {
        with_new_key(self, &for_pass(pass))
    }

    fn certify(&self, pass: &Pass, key: PublicKey) -> Result<Vec<u8>, IdentityError> {
        sign(self, &for_pass(pass), &Certified(key))
    }

    fn renew(&self, credentials: &Credentials, pass: &Pass) -> Result<Credentials, IdentityError> {
        Ok(credentials.with_certificate(sign(self, &for_pass(pass), &KeyPair::try_from(&credentials.key[..])?)?))
    }

    fn recognises(&self, credentials: &Credentials) -> bool {
        credentials.authority == self.certificate && client_config(Network::Site, credentials).is_ok()
    }

    fn vouches_for(&self, credentials: &Credentials) -> bool {
        let verifier = |roots| WebPkiClientVerifier::builder_with_provider(roots, provider()).build().ok();
        let certificate = CertificateDer::from(&credentials.certificate[..]);
        self.recognises(credentials)
            && (credentials.roots().ok().and_then(verifier))
                .is_some_and(|verifier| verifier.verify_client_cert(&certificate, &[], UnixTime::now()).is_ok())
    }

    /// TLS never looks at an authority's own signature. Ed25519 always makes the same one.
    fn is_sound(&self) -> bool {
        let parsed = (x509_parser::parse_x509_certificate(&self.certificate), KeyPair::try_from(&self.key[..]));
        let (Ok((_, certificate)), Ok(key)) = parsed else { return false };
        let (signed, signature) = (&certificate.tbs_certificate, &certificate.signature_value.data);
        certificate.signature_algorithm == signed.signature
            && key.sign(signed.as_ref()).is_ok_and(|own| own[..] == signature[..])
    }
}

fn for_authority() -> CertificateParams {
    let mut parameters = named("shardvol site");
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters
}

fn with_new_key(authority: &Authority, parameters: &CertificateParams) -> Result<Credentials, IdentityError> {
    let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
    let certificate = sign(authority, parameters, &key)?;
    Ok(Credentials { authority: authority.certificate.clone(), certificate, key: key.serialize_der() })
}

fn sign(
    authority: &Authority,
    parameters: &CertificateParams,
    key: &impl PublicKeyData,
) -> Result<Vec<u8>, IdentityError> {
    let issuer = Issuer::new(for_authority(), KeyPair::try_from(&authority.key[..])?);
    Ok(parameters.signed_by(key, &issuer)?.der().to_vec())
}

/// A key in the form that rcgen signs.
struct Certified(PublicKey);

impl PublicKeyData for Certified {
    fn der_bytes(&self) -> &[u8] {
        &self.0.0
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

/// Gives [`Credentials`] a key of their own.
pub trait Rekeying: Sized {
    /// For the same site, with a key that has no certificate yet.
    fn with_new_key(&self) -> Result<(Self, PublicKey), IdentityError>;
}

impl Rekeying for Credentials {
    fn with_new_key(&self) -> Result<(Self, PublicKey), IdentityError> {
        let pair = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let public = pair.public_key_raw().try_into().map_err(|_| rcgen::Error::CouldNotParseKeyPair)?;
        Ok((Self { certificate: Vec::new(), key: pair.serialize_der(), ..self.clone() }, PublicKey(public)))
    }
}

/// [`Credentials`] in the forms that rustls takes.
pub(crate) trait Tls: Sized {
    fn roots(&self) -> Result<Arc<RootCertStore>, IdentityError>;

    fn chain(&self) -> Vec<CertificateDer<'static>>;

    fn private_key(&self) -> PrivateKeyDer<'static>;
}

impl Tls for Credentials {
    fn roots(&self) -> Result<Arc<RootCertStore>, IdentityError> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from(self.authority.clone()))?;
        Ok(Arc::new(roots))
    }

    fn chain(&self) -> Vec<CertificateDer<'static>> {
        vec![self.certificate.clone().into()]
    }

    fn private_key(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::Pkcs8(self.key.clone().into())
    }
}
