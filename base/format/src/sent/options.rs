//! Why an option or a setting is refused.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum OptionError {
    #[error("option {key} does not exist; did you mean {nearest}?")]
    Unknown { key: String, nearest: String },
    #[error("'{value}' is not a value for {key}, which takes {expected}")]
    Invalid { key: String, value: String, expected: String },
    #[error("{key} cannot be {value} here: {reason}")]
    Conflict { key: String, value: usize, reason: String },
}
