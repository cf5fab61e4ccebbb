-- Checkpoints that an auditor's journal records and that the store's events do not bear out, or not yet. A row
-- moves to `recorded` once they do. Derived from verified events.
CREATE TABLE unmatched (
    log TEXT NOT NULL,
    size BIGINT NOT NULL,
    journal TEXT NOT NULL,
    seq BIGINT NOT NULL,
    time BIGINT NOT NULL, -- of the record
    root TEXT NOT NULL,
    rival BIGINT NOT NULL, -- the store holds another history up to this size
    reported BIGINT NOT NULL,
    PRIMARY KEY (log, size, journal)
) /* WITHOUT ROWID */;
