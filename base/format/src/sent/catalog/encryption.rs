//! The calls for volumes whose master key the servers have.

use super::calls::requests;
use crate::VolumeId;
use crate::stored::keys::{Encryption, Key, KeyName};

requests! {
    /// A volume's own key, for those who may read it.
    FetchKey { volume: VolumeId } => Key, 25;
    /// A volume's key, or a new one if it has none, under the node's first master key. It changes nothing.
    WrapKey { name: String } => Encryption, 45;
    /// Fails unless the node that is asked has this master key.
    CheckKey { name: String, master: KeyName } => (), 25;
}
