-- Stored tiles that were asked for again, with an answer that did not confirm them at that time:
-- it was a station's older copy, or it was refused. `ledger.checked_at` keeps the true age.
CREATE TABLE unconfirmed (
    key      INTEGER PRIMARY KEY,
    asked_at REAL NOT NULL,
    refusal  TEXT  -- what came in the tile's place, if that was worse
);
CREATE INDEX refusals ON unconfirmed (asked_at) WHERE refusal IS NOT NULL;

CREATE TRIGGER unconfirmed_tile_removed AFTER DELETE ON ledger BEGIN
    DELETE FROM unconfirmed WHERE key = old.key;
END;

CREATE TRIGGER unconfirmed_tile_answered AFTER UPDATE OF checked_at ON ledger BEGIN
    DELETE FROM unconfirmed WHERE key = old.key;
END;
