//! POSIX ACLs in the form of Linux's xattrs, and how they and a mode follow each other. The kernel
//! checks access by them. It does no I/O.

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;

const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;

const OTHERS: u8 = 0x20;

/// Each entry is a 16-bit tag, 16 bits of permissions and an id, all little-endian.
pub(super) struct Acl {
    entries: Vec<[u8; 8]>,
    /// The entries that the mode's three classes stand for.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
        let find = |tag| entries.iter().position(|entry| entry[..2] == [tag, 0]);
        Some(Self { classes: [find(OWNER)?, find(MASK).or(find(GROUP))?, find(OTHERS)?], entries: entries.to_vec() })
    }

    /// The xattr's value, unless the mode says it all.
    pub fn extended(&self) -> Option<Vec<u8>> {
        (self.entries.len() > self.classes.len()).then(|| [&VERSION[..], self.entries.as_flattened()].concat())
    }

    /// `mode`, with the permissions of this ACL.
    pub fn in_mode(&self, mode: u16) -> u16 {
        self.classes.iter().fold(mode >> 9, |mode, at| mode << 3 | u16::from(self.entries[*at][2] & 7))
    }

    pub fn follow(&mut self, mode: u16) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.entries[at][2] = (mode >> shift & 7) as u8;
        }
    }
}
