//! What a client of an encrypted volume does to all that it tells the catalog and hears from it. For any other volume,
//! it is nothing.

use shardvol_crypt::{Codec, Hiding};
use shardvol_format::ShardIndex;
use shardvol_format::catalog::{
    FetchKey, FsError, Inode, MAX_NAME, MAX_TARGET, MAX_XATTR, NewInode, Place, Volume, check_name,
};
use shardvol_format::sent::keys::KeyError;
use shardvol_format::stored::keys::{Keepers, Key};
use shardvol_site::CatalogClient;

use crate::error::Outcome;

pub(super) struct Secrecy(Option<Key>);

impl Secrecy {
    /// Gets a volume's key by the client's own master keys, or else from the servers.
    pub async fn of(catalog: &CatalogClient, volume: &Volume) -> Outcome<Self> {
        let (keys, name) = (catalog.keys(), &volume.name);
        if volume.encryption.is_none() {
            return if keys.is_named() {
                Err(KeyError::Unwanted { volume: name.clone() }.into())
            } else {
                Ok(Self(None))
            };
        }
        let is_at_nodes = volume.wrappings().iter().any(|wrapping| wrapping.keepers == Keepers::Servers);
        Ok(Self(Some(match keys.unwrap(name, &volume.wrappings()).await {
            Err(_) if is_at_nodes && !keys.is_named() => catalog.call(&FetchKey { volume: volume.id }).await?,
            own => own?,
        })))
    }

    pub fn has_key(&self) -> bool {
        self.0.is_some()
    }

    /// Whether the volume still has the key that this client uses.
    pub fn fits(&self, volume: &Volume) -> bool {
        self.0.as_ref().map(Key::name) == volume.encryption.as_ref().map(|encryption| encryption.key)
    }

    pub fn codec(&self, inode: &Inode, index: ShardIndex) -> Codec {
        Codec::of(self.0.as_ref(), inode, index)
    }

    /// The catalog cannot see what is wrong with a hidden name, so that is checked here.
    pub fn hide_name(&self, name: Vec<u8>) -> Outcome<Vec<u8>> {
        match &self.0 {
            Some(key) if !name.is_empty() => Ok(check_name(&name, MAX_NAME).map(|()| key.hide_name(&name))?),
            _ => Ok(name),
        }
    }

    pub fn hide_place(&self, Place { parent, name }: Place) -> Outcome<Place> {
        Ok(Place { parent, name: self.hide_name(name)? })
    }

    /// The same key hides the names of xattrs, which may hold a slash.
    pub fn show_name(&self, name: Vec<u8>) -> Outcome<Vec<u8>> {
        let Some(key) = &self.0 else { return Ok(name) };
        let name = key.show_name(&name)?;
        Ok(check_name(&name, MAX_NAME).map(|()| name).map_err(|_| KeyError::Forged)?)
    }

    pub fn hide_new(&self, new: NewInode) -> Outcome<NewInode> {
        match &self.0 {
            None => Ok(new),
            Some(_) if new.target.len() > MAX_TARGET => Err(FsError::NameTooLong.into()),
            Some(key) => Ok(NewInode { target: key.hide_target(&new.target), ..new }),
        }
    }

    pub fn show_inode(&self, inode: Inode) -> Outcome<Inode> {
        match &self.0 {
            Some(key) => Ok(key.show_inode(inode)?),
            None => Ok(inode),
        }
    }

    pub fn hide_xattr(&self, name: Vec<u8>, value: Option<Vec<u8>>) -> Outcome<(Vec<u8>, Option<Vec<u8>>)> {
        let Some(key) = &self.0 else { return Ok((name, value)) };
        if name.contains(&0) {
            Err(FsError::Invalid.into())
        } else if name.len() > MAX_NAME || value.as_ref().is_some_and(|value| value.len() > MAX_XATTR) {
            Err(FsError::TooLarge.into())
        } else {
            Ok((key.hide_xattr_name(&name), value.map(|value| key.hide_value(&name, value))))
        }
    }

    pub fn show_xattr_name(&self, name: Vec<u8>) -> Outcome<Vec<u8>> {
        match &self.0 {
            Some(key) => Ok(key.show_xattr_name(&name)?),
            None => Ok(name),
        }
    }

    pub fn show_value(&self, name: &[u8], value: Vec<u8>) -> Outcome<Vec<u8>> {
        match &self.0 {
            Some(key) => Ok(key.show_value(name, value)?),
            None => Ok(value),
        }
    }
}
