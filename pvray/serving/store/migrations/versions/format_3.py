"""Weather by the time at which each run came out.

No row is rewritten, so a store of any size is migrated at once.
"""

from alembic import op
from sqlalchemy import BigInteger, Column, LargeBinary, Text

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.create_table(
        "weather_runs",
        *(Column(name, Text, primary_key=True) for name in ("plant", "grid", "kind")),
        Column("start", BigInteger, primary_key=True),
        Column("names", Text, nullable=False),
        Column("data", LargeBinary, nullable=False),
    )
