"""Releases, readings, forecasts and their scores."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Integer, LargeBinary, Text

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "releases",
        Column("id", Integer, primary_key=True, autoincrement=False),
        *(Column(name, Text, nullable=False) for name in ("at", "action", "version")),
    )
    op.create_table(
        "readings",
        *(Column(name, Text, primary_key=True) for name in ("plant", "grid", "kind")),
        Column("start", BigInteger, primary_key=True),
        Column("names", Text, nullable=False),
        Column("data", LargeBinary, nullable=False),
    )
    op.create_table(
        "forecasts",
        Column("plant", Text, primary_key=True),
        Column("issued_at", BigInteger, primary_key=True),
        *(Column(name, Text, nullable=False) for name in ("version", "grid")),
        *(Column(name, BigInteger, nullable=False) for name in ("start", "complete_at")),
        Column("names", Text, nullable=False),
        *(Column(name, LargeBinary, nullable=False) for name in ("data", "answer")),
    )
    op.create_table(
        "errors",
        Column("plant", Text, primary_key=True),
        Column("issued_at", BigInteger, primary_key=True),
        Column("model", Text, primary_key=True),
        Column("version", Text, nullable=False),
        Column("complete_at", BigInteger, nullable=False),
        Column("targets", Integer, nullable=False),
        *(Column(name, Double, nullable=False) for name in ("absolute", "squared")),
        *(Column(name, Integer, nullable=False) for name in ("bounded", "covered")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "tallies",
        Column("plant", Text, primary_key=True),
        Column("issued_at", BigInteger, primary_key=True),
        Column("version", Text, nullable=False),
        Column("complete_at", BigInteger, nullable=False),
        Column("data", LargeBinary, nullable=False),
        sqlite_with_rowid=False,
    )
