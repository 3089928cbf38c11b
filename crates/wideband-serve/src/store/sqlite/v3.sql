-- What version 3 adds to version 2. It must only create tables, since a reader of an older store makes temporary ones.

-- The decisions above `after` and up to `through`, which the change `change` keeps from being learned or exported.
CREATE TABLE skipped (
    change  INTEGER PRIMARY KEY,
    after   INTEGER NOT NULL,
    through INTEGER NOT NULL
);

-- The server's flags: one row, once it has started.
CREATE TABLE flags (
    one  INTEGER PRIMARY KEY CHECK (one = 1),
    json TEXT NOT NULL
);

-- The late rewards that count, each from the change `change` on. `arrival` is its place among its decision's rewards.
CREATE TABLE revisions (
    change   INTEGER PRIMARY KEY,
    decision INTEGER NOT NULL,
    arrival  INTEGER NOT NULL,
    UNIQUE (decision, arrival)
);
