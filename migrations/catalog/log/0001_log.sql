-- The Raft log.
CREATE TABLE entries (
    position INTEGER PRIMARY KEY,
    entry    BLOB    NOT NULL, -- postcard
    checksum INTEGER NOT NULL  -- CRC32C of entry
);

-- This node's vote, and the last entry that it has purged.
CREATE TABLE marks (
    name  TEXT PRIMARY KEY,
    value BLOB NOT NULL -- postcard
) WITHOUT ROWID;
