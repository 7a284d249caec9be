"""Real databases, each as a function that scores a frame with a model's SQL."""

import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import pandas as pd
import pg8000.native
import pytest

TABLE = 'it\'s a "table"; --'
TYPES = dict(b="boolean", i="bigint", f="double precision", m="interval", M="timestamp")


def name(text):
    return '"' + text.replace('"', '""') + '"'


def in_sqlite(sql, frame):
    with closing(sqlite3.connect(":memory:")) as database:
        dated = {k: frame[k].astype(str).where(frame[k].notna()) for k in times(frame)}
        frame.assign(**dated).to_sql(TABLE, database, index=False)
        return pd.read_sql(sql, database)


def times(frame):
    kinds = {k: pd.api.types.infer_dtype(frame[k]) for k in frame}
    return [k for k, kind in kinds.items() if kind in ("datetime64", "date", "time")]


def in_duckdb(sql, frame):
    with duckdb.connect(config=dict(autoinstall_known_extensions=False, threads=1)) as database:
        database.execute("SET TimeZone = 'Asia/Tokyo'")  # which must make no difference
        database.register("given", frame)
        database.execute(f"CREATE TABLE {name(TABLE)} AS SELECT * FROM given")
        return database.execute(sql).df()


def in_postgres(database, sql, frame):
    def kind(column):
        if getattr(column.dtype, "tz", None):
            return "timestamptz"
        found = pd.api.types.infer_dtype(column)
        return (
            found if found in ("date", "time", "boolean") else TYPES.get(column.dtype.kind, "text")
        )

    database.run(f"DROP TABLE IF EXISTS {name(TABLE)}")
    columns = ", ".join(f"{name(k)} {kind(frame[k])}" for k in frame)
    database.execute_simple(f"CREATE TABLE {name(TABLE)} ({columns})")
    rows = frame.to_csv(index=False, header=False, na_rep="(null)")
    database.run(f"COPY {name(TABLE)} FROM STDIN (FORMAT csv, NULL '(null)')", stream=[rows])
    found = database.execute_simple(sql)
    return pd.DataFrame(found.rows, columns=[column["name"] for column in found.columns])


@contextmanager
def postgres():
    """A connection to a new server on 127.0.0.1, whose files are in a temporary folder."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    if not any(found):
        pytest.skip("PostgreSQL is not installed, so its SQL was not run.")
    programs = Path(next(filter(None, found))).resolve().parent
    user = dict(user="nobody") if getattr(os, "geteuid", lambda: 1)() == 0 else {}  # not as root
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, **user)

        def run(program, *arguments):
            command = [programs / program, "-D", Path(folder, "data"), *arguments]
            subprocess.run(command, check=True, cwd=folder, stdout=subprocess.DEVNULL, **user)

        run("initdb", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        options = f"-h 127.0.0.1 -p {port} -k '' -F -c timezone=Asia/Tokyo"
        run("pg_ctl", "-w", "-o", options, "-l", Path(folder, "log"), "start")
        try:
            with pg8000.native.Connection("test", "127.0.0.1", "postgres", port) as database:
                yield database
        finally:
            run("pg_ctl", "-w", "-m", "immediate", "stop")
