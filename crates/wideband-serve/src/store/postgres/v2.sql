-- What version 2 adds to version 1.

-- A table with no key cannot be updated while a publication covers it.
ALTER TABLE version REPLICA IDENTITY FULL;
ALTER TABLE progress REPLICA IDENTITY FULL;
ALTER TABLE summary REPLICA IDENTITY FULL;

-- The latest commits that a model can depend on, in a ring. A replica whose last one is not here has followed what a
-- restore or a failover has lost.
CREATE TABLE commits (
    slot   integer PRIMARY KEY,
    number bigint NOT NULL,
    token  bigint NOT NULL
) WITH (fillfactor = 80);
INSERT INTO commits VALUES (0, 0, (random() * 4e15)::bigint);
ALTER TABLE progress ADD commit_number bigint NOT NULL DEFAULT 0, ADD commit_token bigint NOT NULL DEFAULT 0;
UPDATE progress SET commit_token = (SELECT token FROM commits);

CREATE FUNCTION commit_slot(number bigint) RETURNS integer LANGUAGE sql IMMUTABLE AS 'SELECT (number % 65536)::integer';

CREATE FUNCTION note_commit() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.commit_number := OLD.commit_number + 1;
    NEW.commit_token := (random() * 4e15)::bigint;
    INSERT INTO wideband.commits VALUES (wideband.commit_slot(NEW.commit_number), NEW.commit_number, NEW.commit_token)
        ON CONFLICT (slot) DO UPDATE SET number = excluded.number, token = excluded.token;
    RETURN NEW;
END $$;

-- Every counter that models follow must be in this condition.
CREATE TRIGGER note_commit BEFORE UPDATE ON progress FOR EACH ROW
    WHEN (OLD.closed <> NEW.closed OR OLD.released <> NEW.released OR OLD.changes <> NEW.changes)
    EXECUTE FUNCTION note_commit();

-- The decisions above `after` and up to `through`, which the change `change` keeps from being learned or exported.
CREATE TABLE skipped (
    change  bigint PRIMARY KEY,
    after   bigint NOT NULL,
    through bigint NOT NULL
);

-- The leader's flags: one row, once there has been a leader.
CREATE TABLE flags (
    one  integer PRIMARY KEY CHECK (one = 1),
    json text NOT NULL
);

-- How rewards are combined: 0 takes the first, 1 their sum and 2 the largest.
ALTER TABLE decisions ALTER sums TYPE integer USING sums::integer;

-- For a user's latest decisions, whose clicks are part of their history before they are learned.
DROP INDEX decisions_by_user;
CREATE INDEX decisions_by_user ON decisions (user_key, key) WHERE user_key IS NOT NULL;

-- For a late reward that counts, the change from which on it does.
ALTER TABLE rewards ADD revision bigint;
CREATE INDEX revisions ON rewards (revision) WHERE revision IS NOT NULL;

-- When a user's totals last changed, so that those of users who stay away can go.
ALTER TABLE user_totals ADD seen_ms bigint NOT NULL DEFAULT now_ms();
