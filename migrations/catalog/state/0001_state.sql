-- What the Raft log has built. A key's first byte names its table, and the rest sorts as the
-- table's key does; catalog/src/state/tables.rs lists them.
CREATE TABLE records (
    key   BLOB PRIMARY KEY,
    value BLOB NOT NULL -- postcard
) WITHOUT ROWID;
