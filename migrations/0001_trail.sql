-- The auditor's store, in PostgreSQL's words. For SQLite, BIGINT becomes INTEGER, BYTEA becomes BLOB, and the
-- WITHOUT ROWID comments lose their marks. Times are microseconds since 1970 in UTC.

-- Counters and cursors, by name.
CREATE TABLE state (
    name TEXT PRIMARY KEY,
    value BIGINT NOT NULL
) /* WITHOUT ROWID */;

-- How far each partition or journal has been read. It commits together with the rows that were read.
CREATE TABLE positions (
    source TEXT NOT NULL,
    part TEXT NOT NULL,
    next BIGINT NOT NULL,
    at_end BIGINT NOT NULL, -- when its end was last reached
    PRIMARY KEY (source, part)
) /* WITHOUT ROWID */;

-- The verifier keys of the auditors' own journals.
CREATE TABLE auditor_keys (
    verifier TEXT PRIMARY KEY
) /* WITHOUT ROWID */;

-- Logs that have shown a valid checkpoint. The last four columns describe the newest verified event.
CREATE TABLE logs (
    id BIGINT PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    next BIGINT NOT NULL,
    last_time BIGINT NOT NULL,
    stopped BIGINT NOT NULL,
    silent BIGINT NOT NULL
);

-- The parts of a log that are not verified: its tail, which has no end, and any holes.
CREATE TABLE stretches (
    log BIGINT NOT NULL,
    start_seq BIGINT NOT NULL,
    start_frontier BYTEA NOT NULL,
    start_checkpoint BYTEA NOT NULL,
    end_seq BIGINT,
    end_frontier BYTEA,
    end_checkpoint BYTEA,
    fault TEXT,
    PRIMARY KEY (log, start_seq)
);

-- Verified events only. `line` is the event; the other columns are for finding it.
CREATE TABLE events (
    id BIGINT PRIMARY KEY, -- the order of verification
    log BIGINT NOT NULL,
    seq BIGINT NOT NULL,
    time BIGINT NOT NULL,
    turn BIGINT, -- its place in the order of detection: its time, unless it came late
    day BIGINT NOT NULL,
    type TEXT NOT NULL,
    operation TEXT,
    outcome TEXT,
    privileged BIGINT NOT NULL,
    app TEXT,
    role TEXT,
    email TEXT,
    email_hash BIGINT,
    resource_hash BIGINT,
    message_hash BIGINT,
    line BYTEA NOT NULL
);
CREATE UNIQUE INDEX events_by_place ON events (log, seq);
CREATE INDEX events_by_time ON events (time);
CREATE INDEX events_by_turn ON events (turn, time) WHERE turn IS NOT NULL;
CREATE INDEX events_refused ON events (time) WHERE outcome <> 'allowed';
CREATE INDEX events_privileged ON events (time) WHERE privileged = 1;
CREATE INDEX events_by_type ON events (type, time) WHERE type <> 'decision' AND type <> 'log.checkpoint';
-- These lead with the day, so that a write touches one day's pages however long the trail is.
CREATE INDEX events_by_email ON events (day, email_hash, time) WHERE email_hash IS NOT NULL;
CREATE INDEX events_by_resource ON events (day, resource_hash, time) WHERE resource_hash IS NOT NULL;
CREATE INDEX events_by_message ON events (day, message_hash, time) WHERE message_hash IS NOT NULL;

-- Records that no checkpoint vouches for. Everything but `received` and `status` is only what they claim.
CREATE TABLE unverified (
    log TEXT NOT NULL, -- empty if unreadable
    seq BIGINT NOT NULL,
    link TEXT NOT NULL, -- the start of `leaf`, as the next event's `prev` would hold it
    leaf BYTEA NOT NULL,
    prev TEXT,
    status TEXT NOT NULL,
    received BIGINT NOT NULL,
    time BIGINT,
    event_id BIGINT, -- kept for an event that a rebuild is verifying again
    event_turn BIGINT,
    line BYTEA NOT NULL,
    PRIMARY KEY (log, seq, link)
);
CREATE INDEX unverified_by_status ON unverified (status, received);

-- Times in which a log had no event, not even a checkpoint. `seq` is the event that ended each.
CREATE TABLE pauses (
    log BIGINT NOT NULL,
    seq BIGINT NOT NULL,
    since BIGINT NOT NULL,
    until BIGINT NOT NULL,
    PRIMARY KEY (log, seq)
) /* WITHOUT ROWID */;

-- Counts of verified events, for buckets of `width` microseconds from `start`.
CREATE TABLE tallies (
    dimension TEXT NOT NULL,
    width BIGINT NOT NULL,
    start BIGINT NOT NULL,
    key TEXT NOT NULL,
    total BIGINT NOT NULL,
    denied BIGINT NOT NULL,
    failed BIGINT NOT NULL,
    first_time BIGINT NOT NULL,
    last_time BIGINT NOT NULL,
    PRIMARY KEY (dimension, width, start, key)
) /* WITHOUT ROWID */;

CREATE TABLE findings (
    id TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    count BIGINT NOT NULL,
    rule TEXT NOT NULL,
    severity BIGINT NOT NULL, -- 0 is low, 3 critical
    time BIGINT NOT NULL,
    last_time BIGINT NOT NULL,
    email TEXT,
    subject TEXT, -- set on integrity findings, which record what arrived and so outlive a rebuild
    updated BIGINT NOT NULL,
    json TEXT NOT NULL
);
CREATE INDEX findings_by_time ON findings (time);
CREATE INDEX findings_by_subject ON findings (subject, updated) WHERE subject IS NOT NULL;

-- The latest verdict on each finding, folded from the auditors' own journals.
CREATE TABLE triage (
    finding TEXT PRIMARY KEY,
    state TEXT NOT NULL,
    operator TEXT NOT NULL,
    note TEXT,
    time BIGINT NOT NULL,
    revision BIGINT
);

-- The detector's memory.
CREATE TABLE detector (
    key TEXT PRIMARY KEY,
    record BYTEA NOT NULL
);

-- Each revision of each finding, once. How far each receiver has come is in `state`.
CREATE TABLE outbox (
    id BIGINT PRIMARY KEY,
    finding TEXT NOT NULL,
    revision BIGINT NOT NULL,
    json TEXT NOT NULL,
    UNIQUE (finding, revision)
);
