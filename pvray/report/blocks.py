"""What a page is made of. The templates know how to draw each, and escape all text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from pvray.values import format_amount
from pvray.weather.provider import Attribution

AMOUNT = "amount"
"""The format of a column whose numbers may have any size."""

_PROSE = 30  # characters


@dataclass(frozen=True)
class Note:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class Chart:
    title: str
    figure: dict[str, Any]
    """Plotly's `data` and `layout`."""
    caption: str = ""
    wide: bool = False


class TableColumn(NamedTuple):
    key: str
    heading: str
    format: str = ""
    """For numbers; a column without one holds text."""
    hint: str = ""
    is_minor: bool = False
    """A phone leaves it out."""

    def cell(self, value: Any) -> str:
        if pd.isna(value):
            return ""
        if self.format == AMOUNT:
            return format_amount(value, 4)
        return format(value, self.format) if self.format else str(value)


@dataclass(frozen=True)
class TableBlock:
    columns: Sequence[TableColumn]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    stressed: str | None = None
    """The first cell of the row that stands out."""

    @property
    def ends_in_prose(self) -> bool:
        """Whether the last column holds sentences, which a phone puts on a line of their own."""
        return any(len(row[-1]) > _PROSE for row in self.rows)

    @classmethod
    def of(
        cls, frame: pd.DataFrame, columns: Sequence[TableColumn], caption: str = "", stressed: str | None = None
    ) -> "TableBlock":
        """Take those of the columns in which the frame has any value."""
        shown = [column for column in columns if column.key in frame and frame[column.key].notna().any()]
        rows = [[column.cell(row[column.key]) for column in shown] for row in frame.to_dict("records")]
        return cls(shown, rows, caption, stressed)


@dataclass(frozen=True)
class Details:
    """Blocks that stay folded away until they are asked for."""

    summary: str
    blocks: "Sequence[ReportBlock]"


ReportBlock: TypeAlias = Note | Chart | TableBlock | Details


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[ReportBlock]


class Figure(NamedTuple):
    """A headline number."""

    value: str
    meaning: str


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    headline: str
    caveats: Sequence[str]
    figures: Sequence[Figure]
    sections: Sequence[Section]
    footer: str
    attributions: Sequence[Attribution] = ()
    summary: str = ""
    """Comes before the headline, and takes its large type."""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
