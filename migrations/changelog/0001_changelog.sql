-- The indexed part of each piece. Only records that are durable in the piece are indexed.
CREATE TABLE pieces (
    gfid   BLOB    NOT NULL,
    shard  INTEGER NOT NULL,
    layout INTEGER NOT NULL, -- must match the piece's own, or the rows are of an older file
    length INTEGER NOT NULL, -- the piece is scanned from here
    PRIMARY KEY (gfid, shard)
) WITHOUT ROWID;

-- Consecutive records of a piece: each one's version, range and position.
CREATE TABLE changes (
    gfid     BLOB    NOT NULL,
    shard    INTEGER NOT NULL,
    start    INTEGER NOT NULL,
    finish   INTEGER NOT NULL,
    entries  BLOB    NOT NULL, -- postcard
    checksum INTEGER NOT NULL, -- CRC32C of entries
    PRIMARY KEY (gfid, shard, start)
);
