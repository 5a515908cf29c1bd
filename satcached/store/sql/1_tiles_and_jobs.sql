-- MBTiles 1.3. Other tools read these two tables, and tolerate the extra columns.

CREATE TABLE metadata (name TEXT PRIMARY KEY, value TEXT);

CREATE TABLE tiles (
    id            INTEGER PRIMARY KEY,
    zoom_level    INTEGER NOT NULL,
    tile_column   INTEGER NOT NULL,
    tile_row      INTEGER NOT NULL,  -- TMS: row 0 is in the south
    version       INTEGER NOT NULL,
    created_at    REAL NOT NULL,
    updated_at    REAL NOT NULL,
    upstream_etag TEXT,
    upstream_date TEXT,
    crc32         INTEGER NOT NULL,  -- of the bytes, seeded by the address; checked on every read
    sha256        BLOB NOT NULL,
    tile_data     BLOB NOT NULL      -- last, so that reading the rest skips its overflow pages
);
CREATE UNIQUE INDEX tile_index ON tiles (zoom_level, tile_column, tile_row);

-- Below, a tile's key is z << 48 | x << 24 | y in XYZ order, so a column is a range of keys.

-- What changes while a tile's bytes do not, kept apart so that no blob is rewritten.
CREATE TABLE ledger (
    key        INTEGER PRIMARY KEY,
    tile_id    INTEGER NOT NULL,
    size       INTEGER NOT NULL,
    checked_at REAL NOT NULL,     -- when the upstream last vouched for these bytes
    last_use   INTEGER NOT NULL,  -- a counter: higher is more recent
    pinned     INTEGER NOT NULL
);
CREATE INDEX eviction_order ON ledger (last_use) WHERE NOT pinned;

-- Tiles that the upstream said it does not have.
CREATE TABLE absent (key INTEGER PRIMARY KEY, checked_at REAL NOT NULL);

-- Running totals, so that no question about the whole store has to scan it.
CREATE TABLE zooms (
    z            INTEGER PRIMARY KEY,
    tiles        INTEGER NOT NULL,
    bytes        INTEGER NOT NULL,
    pinned_bytes INTEGER NOT NULL,
    x0 INTEGER NOT NULL, x1 INTEGER NOT NULL, y0 INTEGER NOT NULL, y1 INTEGER NOT NULL,
    shrunk       INTEGER NOT NULL DEFAULT 0  -- an edge tile has gone: measure the extent again
);

CREATE TRIGGER tile_removed AFTER DELETE ON tiles BEGIN
    DELETE FROM ledger WHERE key =
        (old.zoom_level << 48) | (old.tile_column << 24) | ((1 << old.zoom_level) - 1 - old.tile_row);
END;

CREATE TRIGGER ledger_added AFTER INSERT ON ledger BEGIN
    INSERT INTO zooms (z, tiles, bytes, pinned_bytes, x0, x1, y0, y1)
    VALUES (new.key >> 48, 1, new.size, new.size * new.pinned,
            (new.key >> 24) & 0xffffff, (new.key >> 24) & 0xffffff,
            new.key & 0xffffff, new.key & 0xffffff)
    ON CONFLICT (z) DO UPDATE SET
        tiles = tiles + 1,
        bytes = bytes + excluded.bytes,
        pinned_bytes = pinned_bytes + excluded.pinned_bytes,
        x0 = min(x0, excluded.x0), x1 = max(x1, excluded.x1),
        y0 = min(y0, excluded.y0), y1 = max(y1, excluded.y1);
    DELETE FROM absent WHERE key = new.key;
END;

CREATE TRIGGER ledger_changed AFTER UPDATE OF size, pinned ON ledger BEGIN
    UPDATE zooms SET
        bytes = bytes + new.size - old.size,
        pinned_bytes = pinned_bytes + new.size * new.pinned - old.size * old.pinned
    WHERE z = new.key >> 48;
END;

CREATE TRIGGER ledger_removed AFTER DELETE ON ledger BEGIN
    UPDATE zooms SET
        tiles = tiles - 1,
        bytes = bytes - old.size,
        pinned_bytes = pinned_bytes - old.size * old.pinned,
        shrunk = shrunk OR ((old.key >> 24) & 0xffffff) IN (x0, x1)
                        OR (old.key & 0xffffff) IN (y0, y1)
    WHERE z = old.key >> 48;
    DELETE FROM zooms WHERE z = old.key >> 48 AND tiles = 0;
END;

CREATE TABLE jobs (
    seq              INTEGER PRIMARY KEY AUTOINCREMENT,
    id               TEXT NOT NULL UNIQUE,
    kind             TEXT NOT NULL,
    name             TEXT,
    status           TEXT NOT NULL,
    priority         INTEGER NOT NULL,
    pinned           INTEGER NOT NULL,
    stitch           INTEGER NOT NULL,
    min_zoom         INTEGER NOT NULL,
    max_zoom         INTEGER NOT NULL,
    west REAL NOT NULL, south REAL NOT NULL, east REAL NOT NULL, north REAL NOT NULL,
    refresh_since    REAL,  -- tiles last checked before this are asked for again
    tiles_total      INTEGER NOT NULL,
    tiles_downloaded INTEGER NOT NULL,
    tiles_reused     INTEGER NOT NULL,
    tiles_absent     INTEGER NOT NULL,
    tiles_failed     INTEGER NOT NULL,
    tiles_from_peers INTEGER NOT NULL,  -- of those downloaded
    bytes_downloaded INTEGER NOT NULL,
    error            TEXT,
    created_at       REAL NOT NULL,
    updated_at       REAL NOT NULL,
    started_at       REAL,
    finished_at      REAL
);
CREATE INDEX jobs_by_status ON jobs (status);

-- The area as it was asked for, in JSON; apart from `jobs`, since it may be large.
CREATE TABLE job_areas (
    job  INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    area BLOB NOT NULL
);

-- The tiles of a job, as runs of keys within one column.
CREATE TABLE job_spans (
    job   INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    first INTEGER NOT NULL,
    last  INTEGER NOT NULL,
    PRIMARY KEY (job, first)
) WITHOUT ROWID;
CREATE INDEX spans_by_key ON job_spans (first, last);

-- Small JSON values by name. This table also marks the file as ours.
CREATE TABLE satcached (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
