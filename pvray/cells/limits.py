"""What pvray refuses to read. Each limit lies far above real use, and well below what would exhaust a machine."""

from pvray.errors import UserError

MAX_BYTES = 2**30
"""Of one file, on disk and once decompressed."""
MAX_COLUMNS = 10_000
MAX_CELLS = 200_000_000
MAX_DEPTH = 100
"""Of nesting, in JSON and XML."""
MAX_TABLES = 1_000
"""In one sheet or text."""
MAX_FILES = 50_000
"""Behind one path."""
MAX_YEARS = 40
"""From a plant's first stamp to its last."""


def check_bytes(name: str, size: int, *, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        verb = "unpacks to" if unpacked else "has"
        raise UserError(
            f"{name}: the file {verb} more than the limit of {MAX_BYTES >> 20:,} MiB. "
            "Split it by plant or by year, and give a folder or a glob as the path."
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise UserError(f"{name}: {columns:,} columns are more than the limit of {MAX_COLUMNS:,}. Split the file.")
    if rows * columns > MAX_CELLS:
        raise UserError(
            f"{name}: {rows:,} rows of {columns:,} columns are more than the limit of {MAX_CELLS:,} cells. "
            "Split the file, or delete its stray cells."
        )


def check_depth(name: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise UserError(f"{name}: the file is nested deeper than the limit of {MAX_DEPTH}. Export it as a table.")
