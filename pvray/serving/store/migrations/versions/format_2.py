"""Compressed forecasts with their origin, the live service's notes, and the outbox's queue.

No row is rewritten, so a store of any size is migrated at once.
"""

from alembic import context, op
from sqlalchemy import JSON, BigInteger, Boolean, Column, Text, false

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.add_column("forecasts", Column("origin", Text, nullable=False, server_default="request"))
    op.add_column("forecasts", Column("compressed", Boolean, nullable=False, server_default=false()))
    op.create_table(
        "deliveries", Column("plant", Text, primary_key=True), Column("issued_at", BigInteger, primary_key=True)
    )
    notes = op.create_table(
        "notes",
        *(Column(name, Text, primary_key=True) for name in ("topic", "plant")),
        Column("value", JSON, nullable=False),
    )
    if not context.config.attributes["is_new"]:  # it was filled on the promise that nothing is ever deleted
        op.bulk_insert(notes, [{"topic": "retention", "plant": "", "value": "forever"}])
