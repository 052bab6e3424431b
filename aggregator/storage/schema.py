"""The tables of the store, as the steps that build them."""

# Each entry takes the file from one version to the next. A released entry is never edited.
MIGRATIONS = (
    (
        "CREATE TABLE cohorts (cohort INTEGER PRIMARY KEY, collector_key TEXT NOT NULL)",
        """CREATE TABLE devices (
            device INTEGER PRIMARY KEY,
            name TEXT NOT NULL,
            cohort INTEGER NOT NULL REFERENCES cohorts,
            enrolled_s INTEGER NOT NULL,
            revoked_s INTEGER,
            most_micro_epsilon INTEGER NOT NULL)""",
        "CREATE UNIQUE INDEX active_names ON devices (name) WHERE revoked_s IS NULL",
        "CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
        """CREATE TABLE ledger (
            day TEXT PRIMARY KEY,
            rounds INTEGER NOT NULL,
            micro_epsilon INTEGER NOT NULL)""",
        """CREATE TABLE rounds (
            round INTEGER PRIMARY KEY,
            program TEXT NOT NULL,
            steered INTEGER NOT NULL,
            reporting INTEGER,
            power_kw REAL,
            reference_kw REAL)""",
        # Five minutes of rounds. Each mean is over the rounds that had that quantity.
        """CREATE TABLE periods (
            start_s INTEGER PRIMARY KEY,
            program TEXT NOT NULL,
            homes INTEGER NOT NULL,
            power_kw REAL,
            reference_kw REAL,
            holding_kw REAL)""",
        """CREATE TABLE clearings (
            start_s INTEGER PRIMARY KEY,
            price REAL NOT NULL,
            cleared_kw REAL NOT NULL,
            tie_share REAL NOT NULL,
            margin_kw REAL NOT NULL,
            outcome TEXT NOT NULL)""",
        """CREATE TABLE series (
            kind TEXT NOT NULL,
            start_s INTEGER NOT NULL,
            end_s INTEGER NOT NULL,
            value REAL NOT NULL,
            PRIMARY KEY (kind, start_s)) WITHOUT ROWID""",
        """CREATE TABLE orders (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            start_s INTEGER NOT NULL,
            end_s INTEGER,
            terms TEXT NOT NULL)""",
        """CREATE TABLE actions (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            time_s INTEGER NOT NULL,
            who TEXT NOT NULL,
            action TEXT NOT NULL)""",
    ),
    (
        # Where the store stands in the log of changes, and what has yet to be copied there.
        """CREATE TABLE last_change (
            number INTEGER NOT NULL,
            mark BLOB NOT NULL,
            time_s INTEGER NOT NULL)""",
        "INSERT INTO last_change VALUES (0, x'', 0)",
        """CREATE TABLE unlogged (
            number INTEGER PRIMARY KEY,
            mark BLOB NOT NULL,
            after BLOB NOT NULL,
            time_s INTEGER NOT NULL,
            sealed BLOB NOT NULL)""",
    ),
    (
        # The operator's own columns as a JSON object, and the text that a search looks through.
        "ALTER TABLE devices ADD COLUMN details TEXT NOT NULL DEFAULT '{}'",
        "ALTER TABLE devices ADD COLUMN words TEXT",
        "ALTER TABLE devices ADD COLUMN serial TEXT",
        # The start of the last hour in which it was heard, and the version that it last gave.
        "ALTER TABLE devices ADD COLUMN seen_s INTEGER",
        "ALTER TABLE devices ADD COLUMN firmware TEXT",
        "CREATE TABLE revoked_certificates (serial TEXT PRIMARY KEY, time_s INTEGER NOT NULL)",
        "ALTER TABLE orders ADD COLUMN warnings TEXT NOT NULL DEFAULT '[]'",
        # A spread is a standard deviation: of a round's estimate, or of a period's mean power.
        "ALTER TABLE rounds ADD COLUMN estimate_kw REAL",
        "ALTER TABLE rounds ADD COLUMN spread_kw REAL",
        "ALTER TABLE periods ADD COLUMN spread_kw REAL",
        "ALTER TABLE periods ADD COLUMN cap_kw REAL",
        """CREATE TABLE purchases (
            day TEXT PRIMARY KEY,
            planned_s INTEGER NOT NULL,
            gate_s INTEGER NOT NULL,
            homes INTEGER NOT NULL,
            notes TEXT NOT NULL)""",
    ),
    (
        # How far each device has come with the present rollout, and when it last said so.
        """CREATE TABLE updates (
            device INTEGER PRIMARY KEY,
            state TEXT NOT NULL,
            time_s INTEGER NOT NULL)""",
        # `source` is the id of the utility's call, if it is a part of one.
        """CREATE TABLE events (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            start_s INTEGER NOT NULL,
            end_s INTEGER NOT NULL,
            shed_kw REAL,
            offered_kw REAL,
            cancelled INTEGER NOT NULL,
            source TEXT)""",
        # The other fields of a period's sample of the control group, as a JSON list.
        "CREATE TABLE control_samples (time_s INTEGER PRIMARY KEY, sample TEXT NOT NULL)",
    ),
    (
        # The estimator's. Earlier periods have only `holding_kw`, which a statement has to scale.
        "ALTER TABLE periods ADD COLUMN baseline_kw REAL",
    ),
    (
        # How much of a period was tallied. Earlier ones count as whole.
        "ALTER TABLE periods ADD COLUMN tallied_s INTEGER",
        # When its gate was seen to have closed. A clock that goes back does not open it.
        "ALTER TABLE purchases ADD COLUMN closed_s INTEGER",
    ),
    (
        # The ledger's rounds by their ε, for a tight composition. Earlier days have their mean.
        """CREATE TABLE round_epsilons (
            day TEXT NOT NULL,
            micro_epsilon INTEGER NOT NULL,
            rounds INTEGER NOT NULL,
            PRIMARY KEY (day, micro_epsilon))""",
        """INSERT INTO round_epsilons
            SELECT day, (micro_epsilon + rounds - 1) / rounds, rounds FROM ledger WHERE rounds""",
    ),
    (
        # What `settle` has handed back for an event, as a JSON object with a version.
        "CREATE TABLE settlements (event INTEGER PRIMARY KEY, totals TEXT NOT NULL)",
        # The one that is in the period's `power_kw`. Earlier periods cannot tell it.
        "ALTER TABLE periods ADD COLUMN nameplate_bias REAL",
    ),
    (
        # As `periods` and `control_samples`, which hold those of a fleet with no feeders.
        """CREATE TABLE feeder_periods (
            start_s INTEGER NOT NULL,
            feeder TEXT NOT NULL,
            homes INTEGER NOT NULL,
            tallied_s INTEGER NOT NULL,
            power_kw REAL,
            reference_kw REAL,
            baseline_kw REAL,
            spread_kw REAL,
            cap_kw REAL,
            nameplate_bias REAL,
            PRIMARY KEY (start_s, feeder)) WITHOUT ROWID""",
        """CREATE TABLE feeder_samples (
            time_s INTEGER NOT NULL,
            feeder TEXT NOT NULL,
            sample TEXT NOT NULL,
            PRIMARY KEY (time_s, feeder)) WITHOUT ROWID""",
        # An event or an order that has no row here is for the whole fleet.
        "CREATE TABLE event_feeders (event INTEGER PRIMARY KEY, feeders TEXT NOT NULL)",
        "CREATE TABLE order_feeders (number INTEGER PRIMARY KEY, feeder TEXT NOT NULL)",
    ),
)
