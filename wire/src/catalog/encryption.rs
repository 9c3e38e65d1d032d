//! The calls for volumes whose master key the servers have.

use serde::{Deserialize, Serialize};

use super::CatalogError;
use super::calls::requests;
use crate::VolumeId;
use crate::keys::{Encryption, Key, KeyName};

requests! {
    /// A volume's own key, for those who may read it.
    520: FetchKey { volume: VolumeId } => Key, 25;
    /// A volume's key, or a new one if it has none, under the node's first master key. It changes nothing.
    521: WrapKey { name: String } => Encryption, 45;
    /// Fails unless the node that is asked has this master key.
    522: CheckKey { name: String, master: KeyName } => (), 25;
}
