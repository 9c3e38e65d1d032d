//! Why an option or a setting is refused.

use serde::{Deserialize, Serialize};

use crate::OpVersion;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum OptionError {
    #[error("option {key} does not exist; did you mean {nearest}?")]
    Unknown { key: String, nearest: String },
    #[error("'{value}' is not a value for {key}, which takes {expected}")]
    Invalid { key: String, value: String, expected: String },
    #[error("{key} cannot be {value} here: {reason}")]
    Conflict { key: String, value: usize, reason: String },
}

impl OptionError {
    /// Fails if `check`, which gives the key's full name, passes only above the site's op-version.
    pub(crate) fn unless_in_force(
        site: OpVersion,
        value: &str,
        check: impl Fn(OpVersion) -> Result<&'static str, Self>,
    ) -> Result<(), Self> {
        let mut candidates = (site.0..=OpVersion::LATEST.0).map(OpVersion);
        match candidates.find_map(|op_version| Some((op_version, check(op_version).ok()?))) {
            Some((since, key)) if since > site => Err(Self::Invalid {
                key: key.to_owned(),
                value: value.to_owned(),
                expected: format!(
                    "it only from op-version {since} on, and the site is at {site}; \
                     run `shardvol volume set all cluster.op-version {since}` first"
                ),
            }),
            _ => Ok(()),
        }
    }
}
