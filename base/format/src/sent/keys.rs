//! Why a key cannot be had or used.

use serde::{Deserialize, Serialize};

use crate::stored::keys::KeyName;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum KeyError {
    #[error("cannot read keys from {from}: {cause}")]
    Unreadable { from: String, cause: String },
    #[error("line {line} of {from} is no key, which is 64 hexadecimal digits; `shardvol key` makes one")]
    Malformed { from: String, line: usize },
    #[error("no key was given; use --key-file or --key-command")]
    NoKey,
    #[error("volume {volume} needs the key {wanted}; give it with --key-file or --key-command")]
    Needed { volume: String, wanted: KeyName },
    #[error("wrong key: volume {volume} needs the key {wanted}, and {from} has {found}")]
    Wrong { volume: String, wanted: KeyName, from: String, found: String },
    #[error("at the node {node}: {cause}")]
    AtNode { node: String, cause: Box<KeyError> },
    #[error("the wrapped key of volume {volume} is damaged")]
    Damaged { volume: String },
    #[error("volume {volume} is not encrypted")]
    Plain { volume: String },
    #[error("a key was given, but volume {volume} is not encrypted")]
    Unwanted { volume: String },
    #[error("volume {volume} is encrypted already; `rotate` changes its master key")]
    Enabled { volume: String },
    #[error("volume {volume} is a clone, and has the keys of volume {host}; change those")]
    IsClone { volume: String, host: String },
    #[error("only clients have the key of volume {volume}")]
    NotAtNodes { volume: String },
    #[error(
        "volume {volume} can take on a key only while it is unmounted, and has no files, snapshots, clones or sessions"
    )]
    InUse { volume: String },
    #[error("volume {volume} is encrypted, and so cannot be the secondary of one that is not")]
    PlainPrimary { volume: String },
    #[error("a name or an attribute does not decrypt, so it has been tampered with")]
    Forged,
}
