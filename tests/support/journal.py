"""Reads a journal as its documented format says, with no help from the code that wrote it."""

import json
import sqlite3
import struct
from contextlib import closing


def rows(state_dir, query):
    with closing(sqlite3.connect(state_dir / "journal.sqlite")) as db:
        return db.execute(query).fetchall()


def recorded_scans(state_dir):
    """A dict a scan, of its inputs, its outputs and its extras."""
    query = "SELECT input_keys, inputs, output_keys, outputs, extra FROM scans "
    query += "JOIN runs ON run = runs.id ORDER BY scans.id"
    return [
        _named(*row[:2]) | _named(*row[2:4]) | json.loads(row[4] or "{}")
        for row in rows(state_dir, query)
    ]


def _named(keys, doubles):
    return dict(
        zip(json.loads(keys), struct.unpack(f"<{len(doubles) // 8}d", doubles), strict=True)
    )
