//! Hands out the keys of the volumes whose master key this node has. No key is ever logged.

use shardvol_crypt::{Keyring, Wrapping};
use shardvol_format::Role;
use shardvol_format::catalog::{CatalogError, CheckKey, FetchKey, Volume, WrapKey};
use shardvol_format::sent::keys::KeyError;
use shardvol_format::stored::keys::{Encryption, Keepers, Key};
use shardvol_net::Router;

use crate::Catalog;
use crate::state::Outcome;

#[derive(Clone)]
struct Keeper {
    catalog: Catalog,
    keys: Keyring,
}

pub(crate) fn serve(catalog: &Catalog, keys: Keyring, router: &mut Router) {
    let keeper = &Keeper { catalog: catalog.clone(), keys };
    router.on(Role::is_member, keeper, |keeper, by, FetchKey { volume }| async move {
        let volume = keeper.catalog.leader_for_reader(&by, volume).await?.site().describe(volume)?;
        keeper.key_of(&volume).await
    });
    router.on(Role::is_admin, keeper, |keeper, _, WrapKey { name }| async move {
        let volume = keeper.catalog.leader().await?.site().named(&name)?.volume.clone();
        let key = if volume.encryption.is_some() { keeper.key_of(&volume).await? } else { Key::random() };
        let master = keeper.keys.first().await.map_err(|cause| keeper.here(cause))?;
        Ok(Encryption::wrap(Keepers::Servers, &key, &master))
    });
    router.on(Role::is_admin, keeper, |keeper, _, CheckKey { name, master }| async move {
        keeper.keys.find(&name, master).await.map(drop).map_err(|cause| keeper.here(cause))
    });
}

impl Keeper {
    fn here(&self, cause: KeyError) -> CatalogError {
        KeyError::AtNode { node: self.catalog.address().to_owned(), cause: Box::new(cause) }.into()
    }

    async fn key_of(&self, volume: &Volume) -> Outcome<Key> {
        let mut wrappings = volume.wrappings();
        wrappings.retain(|wrapping| wrapping.keepers == Keepers::Servers);
        if wrappings.is_empty() {
            return Err(KeyError::NotAtNodes { volume: volume.name.clone() }.into());
        }
        self.keys.unwrap(&volume.name, &wrappings).await.map_err(|cause| self.here(cause))
    }
}
