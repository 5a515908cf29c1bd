-- What people call a location, if its id cannot say that: an id has only letters and digits.
CREATE TABLE location_names (
    id   TEXT PRIMARY KEY REFERENCES locations ON DELETE CASCADE,
    name TEXT NOT NULL UNIQUE
);
