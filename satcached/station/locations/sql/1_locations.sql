CREATE TABLE locations (
    id        TEXT PRIMARY KEY,
    longitude REAL NOT NULL,
    latitude  REAL NOT NULL,
    created   TEXT NOT NULL  -- ISO 8601 in UTC, so its first ten characters are the date
);
CREATE INDEX locations_by_date ON locations (substr(created, 1, 10));
