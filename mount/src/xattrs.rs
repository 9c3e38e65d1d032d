//! The xattrs that Gluster's tools read. They are made up from the inode, and are neither listed
//! nor writable, so that `cp -a` does not try to copy them.

use shardvol_format::Gfid;
use shardvol_format::catalog::{ACCESS_ACL, DEFAULT_ACL, Inode, Kind};

use crate::inodes::blocks;

type Value = fn(Gfid, &Inode) -> Option<Vec<u8>>;

fn numbers(inode: &Inode, numbers: &[u64]) -> Option<Vec<u8>> {
    (inode.kind == Kind::File).then(|| numbers.iter().flat_map(|number| number.to_be_bytes()).collect())
}

pub(crate) fn made_up(name: &[u8]) -> Option<Value> {
    Some(match name {
        b"trusted.gfid" => |gfid, _| Some(gfid.as_bytes().to_vec()),
        b"glusterfs.gfid.string" => |gfid, _| Some(gfid.to_string().into_bytes()),
        b"trusted.glusterfs.shard.block-size" => |_, inode| numbers(inode, &[inode.shard_size]),
        b"trusted.glusterfs.shard.file-size" => |_, inode| numbers(inode, &[inode.size, 0, blocks(inode), 0]),
        _ => return None,
    })
}

pub(crate) fn is_stored(name: &[u8]) -> bool {
    [&b"user."[..], b"trusted.", b"security."].iter().any(|space| name.starts_with(space))
        || [ACCESS_ACL, DEFAULT_ACL].contains(&name)
}
