"""The format of a record: one SQLite file per rig, and a run for each start of the daemon."""

import struct
from collections.abc import Mapping

from rigd.files import columns

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"rigd")

TABLES = f"""
BEGIN;
CREATE TABLE runs (
    run INTEGER PRIMARY KEY AUTOINCREMENT,
    started REAL NOT NULL,  -- Unix time
    version TEXT NOT NULL,  -- of rigd
    rig TEXT NOT NULL,      -- the rig file, as JSON
    saved TEXT NOT NULL     -- the state that the run started from, as JSON
);
CREATE TABLE samples (
    run INTEGER NOT NULL,
    seq INTEGER NOT NULL,   -- counts the samples taken; a hole is a gap in the record
    tick INTEGER NOT NULL,  -- counts periods, so t = tick * period; a hole is an overrun
    time REAL NOT NULL,
    mode TEXT NOT NULL,
    numbers BLOB NOT NULL,  -- little-endian doubles: sensors (NaN if bad), set-points, outputs,
                            -- and any contacts and raw readings (NaN if none is new)
    extra TEXT,             -- JSON: bad, commands, faults, failures, stopped, state; NULL if none
    PRIMARY KEY (run, seq)
) WITHOUT ROWID;
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    run INTEGER NOT NULL,
    t REAL NOT NULL,
    time REAL NOT NULL,
    event TEXT NOT NULL     -- JSON, as on the event topic
);
CREATE INDEX events_of_run ON events (run, t);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


def number_names(data: Mapping[str, Mapping[str, object]]) -> list[str]:
    """The columns in `numbers`, from the rig file's data."""
    return columns.stored(data)


def layout(data: Mapping[str, Mapping[str, object]]) -> struct.Struct:
    return struct.Struct(f"<{len(number_names(data))}d")
