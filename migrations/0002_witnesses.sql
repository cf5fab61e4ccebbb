-- What shows that no log has vanished: marks in the topic, the nodes' own word, and outside witnesses.

-- Two records of each partition, as offset and digest: the last that was read, and the last that was seen again.
CREATE TABLE marks (
    source TEXT NOT NULL,
    part TEXT NOT NULL,
    last_offset BIGINT,
    last_digest BIGINT,
    checked_offset BIGINT,
    checked_digest BIGINT,
    PRIMARY KEY (source, part)
) /* WITHOUT ROWID */;

-- Times from which the source may have had records that were never read.
CREATE TABLE losses (
    kind TEXT NOT NULL,
    since BIGINT, -- NULL if it lies before the first read
    until BIGINT NOT NULL,
    records BIGINT -- NULL if the number is not known
);

-- The nodes that are asked directly. The store holds all that a node had signed at the time `confirmed`.
CREATE TABLE nodes (
    url TEXT PRIMARY KEY,
    log TEXT,
    confirmed BIGINT,
    error TEXT -- why the last question got no valid answer
) /* WITHOUT ROWID */;

-- Checkpoints that a node gave and the trail has not reached: the oldest and the newest of each log.
CREATE TABLE announced (
    url TEXT NOT NULL,
    log TEXT NOT NULL,
    size BIGINT NOT NULL,
    first_asked BIGINT NOT NULL,
    last_asked BIGINT NOT NULL,
    reported BIGINT NOT NULL,
    line BYTEA NOT NULL,
    PRIMARY KEY (url, log, size)
);

-- The nodes' checkpoints that event `seq` of an auditor's `journal` records. Derived from verified events.
CREATE TABLE recorded (
    journal TEXT NOT NULL,
    log TEXT NOT NULL,
    size BIGINT NOT NULL,
    seq BIGINT NOT NULL,
    PRIMARY KEY (journal, log, size)
) /* WITHOUT ROWID */;

-- Each witness's first cosignature of each checkpoint of an auditor's journal. Witnesses keep no copy.
CREATE TABLE cosignatures (
    journal TEXT NOT NULL,
    witness TEXT NOT NULL, -- its key
    size BIGINT NOT NULL,
    time BIGINT NOT NULL, -- by the witness's clock
    note TEXT NOT NULL, -- the checkpoint, with the auditor's signature and this cosignature
    PRIMARY KEY (journal, witness, size)
);

-- How the last request to each witness went.
CREATE TABLE witnesses (
    witness TEXT NOT NULL,
    journal TEXT NOT NULL,
    asked BIGINT NOT NULL,
    error TEXT,
    conflict BIGINT NOT NULL, -- it knows another history, and has cosigned nothing since
    PRIMARY KEY (witness, journal)
) /* WITHOUT ROWID */;
