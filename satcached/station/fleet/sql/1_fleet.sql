-- Times are ISO 8601 text in UTC, to the millisecond, so that they sort and serve as cursors.

CREATE TABLE fleet_devices (
    seq           INTEGER PRIMARY KEY AUTOINCREMENT,
    id            TEXT NOT NULL UNIQUE,
    display_name  TEXT,
    address       TEXT UNIQUE,  -- host:port
    trusted       INTEGER NOT NULL DEFAULT 0,
    owner         TEXT,
    location      TEXT,
    notes         TEXT,
    -- As last observed:
    node_id       TEXT,
    version       TEXT,
    tileset       TEXT,
    tiles         INTEGER,
    jobs_ready    INTEGER,
    peers         TEXT,         -- host:port addresses, parted by spaces
    upstream      TEXT,
    reported_name TEXT,
    mdns_name     TEXT,
    host_name     TEXT,
    reachable     INTEGER,
    last_seen_at  TEXT,
    created_at    TEXT NOT NULL,
    updated_at    TEXT NOT NULL
);

-- Here and below, ids begin with a counter, so that rows of one millisecond keep their order.
CREATE TABLE fleet_events (
    event_id  TEXT NOT NULL,
    device_id TEXT NOT NULL,
    event_at  TEXT NOT NULL,
    kind      TEXT NOT NULL,
    summary   TEXT NOT NULL,
    details   TEXT NOT NULL
);
CREATE INDEX fleet_events_by_time ON fleet_events (event_at, event_id);
CREATE INDEX fleet_events_by_device ON fleet_events (device_id, event_at, event_id);

CREATE TABLE fleet_runs (
    id           TEXT PRIMARY KEY,
    status       TEXT NOT NULL,
    scope        TEXT,
    stats        TEXT NOT NULL,
    started_at   TEXT NOT NULL,
    completed_at TEXT,
    last_error   TEXT
);

CREATE TABLE fleet_run_logs (
    log_id     TEXT NOT NULL,
    run_id     TEXT NOT NULL REFERENCES fleet_runs ON DELETE CASCADE,
    level      TEXT NOT NULL,
    message    TEXT NOT NULL,
    created_at TEXT NOT NULL
);
CREATE INDEX fleet_run_logs_by_run ON fleet_run_logs (run_id, created_at, log_id);

-- A job sent to several devices. It has the same id on each.
CREATE TABLE fleet_jobs (
    id         TEXT PRIMARY KEY,
    name       TEXT,
    created_at TEXT NOT NULL,
    request    BLOB NOT NULL
);

CREATE TABLE fleet_deliveries (
    job_id    TEXT NOT NULL REFERENCES fleet_jobs ON DELETE CASCADE,
    device_id TEXT NOT NULL,
    delivered INTEGER NOT NULL DEFAULT 0,
    UNIQUE (job_id, device_id)
);
