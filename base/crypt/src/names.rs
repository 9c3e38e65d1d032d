//! Encrypts what the catalog holds of a file: its names, its xattrs, and a symbolic link's target.

use data_encoding::BASE64URL_NOPAD;

use super::{Key, KeyError, Locking, Purpose, random};
use shardvol_format::catalog::{ACCESS_ACL, DEFAULT_ACL, Inode, Kind};

/// Names and targets, which hold no NUL, are filled with it to a multiple of this.
const PADDING: usize = 16;

fn padded(text: &[u8]) -> Vec<u8> {
    let mut text = text.to_vec();
    text.resize(text.len().next_multiple_of(PADDING), 0);
    text
}

fn unpadded(text: Option<Vec<u8>>) -> Result<Vec<u8>, KeyError> {
    let mut text = text.ok_or(KeyError::Forged)?;
    text.retain(|byte| *byte != 0);
    Ok(text)
}

/// The catalog applies ACLs itself, as it does modes.
fn is_acl(name: &[u8]) -> bool {
    [ACCESS_ACL, DEFAULT_ACL].contains(&name)
}

/// What a volume's [`Key`] does to the rows of its files.
pub trait Hiding: Sized {
    /// A name has to be looked up, so it always looks the same: its salt is a keyed hash of it. No name stays none.
    fn hide_name(&self, name: &[u8]) -> Vec<u8>;

    fn show_name(&self, hidden: &[u8]) -> Result<Vec<u8>, KeyError>;

    fn hide_xattr_name(&self, name: &[u8]) -> Vec<u8>;

    fn show_xattr_name(&self, hidden: &[u8]) -> Result<Vec<u8>, KeyError>;

    /// `name` is the xattr's, in the clear.
    fn hide_value(&self, name: &[u8], value: Vec<u8>) -> Vec<u8>;

    fn show_value(&self, name: &[u8], hidden: Vec<u8>) -> Result<Vec<u8>, KeyError>;

    fn hide_target(&self, target: &[u8]) -> Vec<u8>;

    fn show_inode(&self, inode: Inode) -> Result<Inode, KeyError>;
}

impl Hiding for Key {
    fn hide_name(&self, name: &[u8]) -> Vec<u8> {
        if name.is_empty() {
            return Vec::new();
        }
        let name = padded(name);
        let locked = self.lock(Purpose::Name, self.derive(Purpose::NameSalt, &[], &name), &[], &name);
        BASE64URL_NOPAD.encode(&locked).into_bytes()
    }

    fn show_name(&self, hidden: &[u8]) -> Result<Vec<u8>, KeyError> {
        if hidden.is_empty() {
            return Ok(Vec::new());
        }
        unpadded(BASE64URL_NOPAD.decode(hidden).ok().and_then(|locked| self.unlock(Purpose::Name, &[], &locked)))
    }

    fn hide_xattr_name(&self, name: &[u8]) -> Vec<u8> {
        if is_acl(name) { name.to_vec() } else { self.hide_name(name) }
    }

    fn show_xattr_name(&self, hidden: &[u8]) -> Result<Vec<u8>, KeyError> {
        if is_acl(hidden) { Ok(hidden.to_vec()) } else { self.show_name(hidden) }
    }

    fn hide_value(&self, name: &[u8], value: Vec<u8>) -> Vec<u8> {
        if is_acl(name) { value } else { self.lock(Purpose::Value, random(), name, &value) }
    }

    fn show_value(&self, name: &[u8], hidden: Vec<u8>) -> Result<Vec<u8>, KeyError> {
        if is_acl(name) { Ok(hidden) } else { self.unlock(Purpose::Value, name, &hidden).ok_or(KeyError::Forged) }
    }

    fn hide_target(&self, target: &[u8]) -> Vec<u8> {
        if target.is_empty() { Vec::new() } else { self.lock(Purpose::Target, random(), &[], &padded(target)) }
    }

    fn show_inode(&self, mut inode: Inode) -> Result<Inode, KeyError> {
        inode.name = self.show_name(&inode.name).unwrap_or_default();
        if inode.kind == Kind::Symlink {
            inode.target = unpadded(self.unlock(Purpose::Target, &[], &inode.target))?;
            inode.size = inode.target.len() as u64;
        }
        Ok(inode)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use shardvol_format::catalog::MAX_NAME;

    #[test]
    fn a_name_is_hidden_alike_each_time_within_twice_its_limit_and_cannot_be_changed() {
        let key = Key::random();
        for name in [&b"a"[..], b"sixteen letters.", &[0xff; MAX_NAME]] {
            let mut hidden = key.hide_name(name);
            assert!(hidden == key.hide_name(name) && hidden.len() <= 2 * MAX_NAME && !hidden.contains(&b'/'));
            assert_eq!(key.show_name(&hidden).as_deref(), Ok(name));
            hidden.swap(0, 30);
            hidden.insert(0, b'A');
            assert_eq!(key.show_name(&hidden), Err(KeyError::Forged));
        }
        assert_eq!(key.hide_name(b"a").len(), key.hide_name(b"a longer one").len());
        assert_eq!(key.show_value(b"user.b", key.hide_value(b"user.a", vec![1])), Err(KeyError::Forged));
    }

    /// The bytes are those that every release must read.
    #[test]
    fn the_stored_form_of_a_name_does_not_change() {
        let key = Key([1; 32]);
        assert_eq!(
            (key.name().to_string(), String::from_utf8(key.hide_name(b"a")).unwrap()),
            ("96431db0f9117b9c".into(), "FhMbyuJezRI0NbJu3TdJDxC3yFbuXFGYrtfcIcXM7U5d7R5ME8bA4fIUWo3B_pol".into())
        );
    }
}
