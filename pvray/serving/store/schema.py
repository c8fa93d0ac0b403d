"""The store's tables, as the last migration leaves them. docs/store.md describes them. Times are seconds since 1970."""

from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Integer, LargeBinary, MetaData, Table, Text, false

FORMAT = 3
"""The revision of the last migration."""

metadata = MetaData()

releases = Table(
    "releases",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("at", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("version", Text, nullable=False),
)
readings = Table(
    "readings",
    metadata,
    Column("plant", Text, primary_key=True),
    Column("grid", Text, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    Column("names", Text, nullable=False),
    Column("data", LargeBinary, nullable=False),
)
weather_runs = Table(
    "weather_runs",
    metadata,
    Column("plant", Text, primary_key=True),
    Column("grid", Text, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    Column("names", Text, nullable=False),
    Column("data", LargeBinary, nullable=False),
)
forecasts = Table(
    "forecasts",
    metadata,
    Column("plant", Text, primary_key=True),
    Column("issued_at", BigInteger, primary_key=True),
    Column("version", Text, nullable=False),
    Column("grid", Text, nullable=False),
    Column("start", BigInteger, nullable=False),
    Column("complete_at", BigInteger, nullable=False),
    Column("names", Text, nullable=False),
    Column("data", LargeBinary, nullable=False),
    Column("answer", LargeBinary, nullable=False),
    Column("origin", Text, nullable=False, server_default="request"),
    Column("compressed", Boolean, nullable=False, server_default=false()),
)
errors = Table(
    "errors",
    metadata,
    Column("plant", Text, primary_key=True),
    Column("issued_at", BigInteger, primary_key=True),
    Column("model", Text, primary_key=True),
    Column("version", Text, nullable=False),
    Column("complete_at", BigInteger, nullable=False),
    Column("targets", Integer, nullable=False),
    Column("absolute", Double, nullable=False),
    Column("squared", Double, nullable=False),
    Column("bounded", Integer, nullable=False),
    Column("covered", Integer, nullable=False),
)
tallies = Table(
    "tallies",
    metadata,
    Column("plant", Text, primary_key=True),
    Column("issued_at", BigInteger, primary_key=True),
    Column("version", Text, nullable=False),
    Column("complete_at", BigInteger, nullable=False),
    Column("data", LargeBinary, nullable=False),
)
notes = Table(
    "notes",
    metadata,
    Column("topic", Text, primary_key=True),
    Column("plant", Text, primary_key=True),
    Column("value", JSON, nullable=False),
)
deliveries = Table(
    "deliveries",
    metadata,
    Column("plant", Text, primary_key=True),
    Column("issued_at", BigInteger, primary_key=True),
)
