-- Applied when the site's op-version is raised to 2, and not before, since the first release refuses the file then.
-- It is the CRC32C of a record's key and value, and of the next record's key.
ALTER TABLE records ADD COLUMN checksum INTEGER;
