-- What is published. Times are ISO 8601 text, since clients send them back to be compared.

CREATE TABLE area_entities (
    seq         INTEGER PRIMARY KEY,
    id          TEXT NOT NULL UNIQUE,
    name        TEXT NOT NULL,
    slug        TEXT,
    description TEXT,
    type_id     TEXT NOT NULL,
    status      INTEGER NOT NULL,
    created_at  TEXT NOT NULL,
    updated_at  TEXT NOT NULL,
    is_deleted  INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE area_geometries (
    seq        INTEGER PRIMARY KEY,
    id         TEXT NOT NULL UNIQUE,
    type       TEXT,
    time_start INTEGER,
    time_end   INTEGER,
    west REAL NOT NULL, south REAL NOT NULL, east REAL NOT NULL, north REAL NOT NULL,
    binding    TEXT NOT NULL,  -- a JSON array of other geometries' ids
    shape_hash TEXT NOT NULL,  -- changes exactly when its tiles may
    updated_at TEXT NOT NULL,
    is_deleted INTEGER NOT NULL DEFAULT 0,
    geometry   BLOB NOT NULL
);

-- A geometry's entities, in the order of `seq`.
CREATE TABLE area_links (
    seq         INTEGER PRIMARY KEY,
    geometry_id TEXT NOT NULL,
    entity_id   TEXT NOT NULL,
    UNIQUE (geometry_id, entity_id)
);
CREATE INDEX area_links_by_entity ON area_links (entity_id);

-- Drafts and their review.

CREATE TABLE area_sections (
    seq             INTEGER PRIMARY KEY,  -- renewed at each commit, so that it orders them
    id              TEXT NOT NULL UNIQUE,
    title           TEXT NOT NULL,
    description     TEXT,
    created_by      TEXT NOT NULL,
    created_at      TEXT NOT NULL,
    updated_at      TEXT NOT NULL,
    status          TEXT NOT NULL DEFAULT 'editing',
    head_commit_id  TEXT,
    version         INTEGER NOT NULL DEFAULT 0,
    locked_by       TEXT,
    locked_at       TEXT,
    lock_expires_at TEXT
);

CREATE TABLE area_commits (
    seq                     INTEGER PRIMARY KEY,
    id                      TEXT NOT NULL UNIQUE,
    section_id              TEXT NOT NULL,
    parent_commit_id        TEXT,
    commit_no               INTEGER NOT NULL,
    kind                    TEXT NOT NULL,
    restored_from_commit_id TEXT,
    created_by              TEXT NOT NULL,
    created_at              TEXT NOT NULL,
    title                   TEXT,
    note                    TEXT,
    snapshot_hash           TEXT NOT NULL,
    snapshot                BLOB NOT NULL
);
CREATE INDEX area_commits_by_section ON area_commits (section_id);

-- A commit never changes, so a submission needs no copy of its snapshot.
CREATE TABLE area_submissions (
    seq           INTEGER PRIMARY KEY,
    id            TEXT NOT NULL UNIQUE,
    section_id    TEXT NOT NULL,
    commit_id     TEXT NOT NULL,
    submitted_by  TEXT NOT NULL,
    submitted_at  TEXT NOT NULL,
    status        TEXT NOT NULL,
    reviewed_by   TEXT,
    reviewed_at   TEXT,
    review_note   TEXT,
    snapshot_hash TEXT NOT NULL
);
CREATE INDEX area_submissions_by_section ON area_submissions (section_id);

-- The job that keeps a geometry on board. For a moment after a change, there are two.
CREATE TABLE area_jobs (
    seq         INTEGER PRIMARY KEY,
    geometry_id TEXT NOT NULL,
    job_id      TEXT NOT NULL,
    recipe      TEXT NOT NULL  -- the shape's hash, the zooms and the buffer
);
CREATE INDEX area_jobs_by_geometry ON area_jobs (geometry_id);
