//! The files in a node's or a client's folder: settings, keys and certificates.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

pub mod files;
mod reading;

use std::io;
use std::path::{Path, PathBuf};

use data_encoding::BASE64;
use rustls_pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use serde::Serialize;
use shardvol_format::stored::files::{FORMAT, SiteFile};
use shardvol_format::{Authority, Credentials};

use self::reading::read_pem;
pub use self::reading::read_toml;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read {path}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {path}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{path} is not valid: {cause}")]
    Invalid { path: PathBuf, cause: String },
    #[error("{path} is not valid at line {line}: {cause}")]
    Line { path: PathBuf, line: usize, cause: String },
    #[error("{path} has format {found}, and this release reads format {FORMAT}; upgrade shardvol")]
    Format { path: PathBuf, found: i64 },
}

fn invalid(path: &Path, cause: impl ToString) -> ConfigError {
    ConfigError::Invalid { path: path.to_owned(), cause: cause.to_string() }
}

fn write(path: &Path, text: &str) -> Result<(), ConfigError> {
    files::replace(path, text.as_bytes()).map_err(|cause| ConfigError::Write { path: path.to_owned(), cause })
}

pub fn write_toml<T: Serialize>(path: &Path, value: &T) -> Result<(), ConfigError> {
    let body = toml::to_string(value).map_err(|cause| invalid(path, cause))?;
    write(path, &format!("format = {FORMAT}\n{body}"))
}

fn read_certificate(path: &Path) -> Result<Vec<u8>, ConfigError> {
    Ok(read_pem::<CertificateDer>(path)?.to_vec())
}

fn read_key(path: &Path) -> Result<Vec<u8>, ConfigError> {
    Ok(read_pem::<PrivatePkcs8KeyDer>(path)?.secret_pkcs8_der().to_vec())
}

fn write_pem(path: &Path, label: &str, der: &[u8]) -> Result<(), ConfigError> {
    let lines: String = der.chunks(48).map(|line| BASE64.encode(line) + "\n").collect();
    write(path, &format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n"))
}

/// Keeps a key and a certificate from being seen out of step, where the file system has locks.
fn lock(folder: &Path, how: fn(&std::fs::File) -> io::Result<()>) -> Option<std::fs::File> {
    std::fs::File::open(folder).ok().filter(|folder| how(folder).is_ok())
}

/// What is kept in files of a node's or a client's folder.
pub trait InFolder: Sized {
    fn load(folder: &Path) -> Result<Self, ConfigError>;
    fn save(&self, folder: &Path) -> Result<(), ConfigError>;
}

impl InFolder for Credentials {
    fn load(folder: &Path) -> Result<Self, ConfigError> {
        let _lock = lock(folder, std::fs::File::lock_shared);
        Ok(Self {
            authority: read_certificate(&folder.join("authority.pem"))?,
            certificate: read_certificate(&folder.join("certificate.pem"))?,
            key: read_key(&folder.join("key.pem"))?,
        })
    }

    fn save(&self, folder: &Path) -> Result<(), ConfigError> {
        let _lock = lock(folder, std::fs::File::lock);
        write_pem(&folder.join("authority.pem"), "CERTIFICATE", &self.authority)?;
        write_pem(&folder.join("certificate.pem"), "CERTIFICATE", &self.certificate)?;
        write_pem(&folder.join("key.pem"), "PRIVATE KEY", &self.key)
    }
}

/// Stores the certificate, unless the folder has been given another key meanwhile.
pub fn save_renewed(credentials: &Credentials, folder: &Path) -> Result<(), ConfigError> {
    let _lock = lock(folder, std::fs::File::lock);
    if read_key(&folder.join("key.pem"))? != credentials.key {
        return Ok(());
    }
    write_pem(&folder.join("certificate.pem"), "CERTIFICATE", &credentials.certificate)
}

/// The folder also holds credentials of its site, which bring its certificate.
impl InFolder for Authority {
    fn load(folder: &Path) -> Result<Self, ConfigError> {
        load_authority(folder, folder)
    }

    fn save(&self, folder: &Path) -> Result<(), ConfigError> {
        write_pem(&folder.join("authority-key.pem"), "PRIVATE KEY", &self.key)
    }
}

/// With the certificate from one folder, and the key from another.
pub fn load_authority(certificate: &Path, key: &Path) -> Result<Authority, ConfigError> {
    Ok(Authority {
        certificate: read_certificate(&certificate.join("authority.pem"))?,
        key: read_key(&key.join("authority-key.pem"))?,
    })
}

impl InFolder for SiteFile {
    fn load(folder: &Path) -> Result<Self, ConfigError> {
        read_toml(&folder.join("site.toml"))
    }

    fn save(&self, folder: &Path) -> Result<(), ConfigError> {
        write_toml(&folder.join("site.toml"), self)
    }
}
