"""XML within the limits, and the tables in HTML and XML that portals hand out under the name of .xls."""

import re
from collections.abc import Iterator
from contextlib import suppress
from html.parser import HTMLParser
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

from pvray.cells import limits
from pvray.cells.sheets import TypedSheet
from pvray.errors import UserError

_CHUNK = 2**16


def xml_elements(name: str, text: str) -> Iterator[Element]:
    """Yield each element as it closes, with no namespace in its tag. The caller clears those that it is done with."""
    # Entities can be declared nowhere else, and a few lines of them expand to gigabytes or name other files.
    if "<!DOCTYPE" in text:
        raise UserError(f"{name}: this XML has a DOCTYPE, which may declare entities. Delete it, or export it again.")
    parser: XMLPullParser[Element] = XMLPullParser(("start", "end"))
    text, depth = text.lstrip(), 0
    try:
        for start in range(0, len(text), _CHUNK):
            parser.feed(text[start : start + _CHUNK])
            if start + _CHUNK >= len(text):
                parser.close()
            events: Iterator[Any] = parser.read_events()
            for event, element in events:
                depth += 1 if event == "start" else -1
                limits.check_depth(name, depth)
                if event == "end":
                    element.tag = element.tag.rpartition("}")[2]
                    yield element
    except ParseError as error:
        raise UserError(f"{name}: this is not valid XML ({error}). Export it again.") from None


def markup_sheets(name: str, text: str) -> list[TypedSheet]:
    """Return the sheets of Excel's XML of 2003, or the tables of a page."""
    if "office:spreadsheet" in text[:4000] and "Worksheet" in text:
        return list(_worksheets(name, text))
    page = _HtmlTables(name)
    with suppress(AssertionError):  # how the parser gives up on broken markup
        page.feed(text)
    if not page.tables:
        raise UserError(f"{name}: this is XML or HTML, but neither Green Button nor a table. Export it as CSV.")
    for rows in page.tables:
        limits.check_shape(name, len(rows), max(map(len, rows), default=0))
    return [TypedSheet(str(number), rows) for number, rows in enumerate(page.tables, start=1)]


def _worksheets(name: str, text: str) -> Iterator[TypedSheet]:
    def attribute(element: Element, key: str) -> str:
        return next((value for found, value in element.items() if found.rpartition("}")[2] == key), "")

    rows: list[list[Any]] = []
    for element in xml_elements(name, text):
        if element.tag == "Row":
            row: list[Any] = []
            for cell in element.iterfind("Cell"):
                # An index skips empty cells.
                index = int(written) if re.fullmatch(r"\d{1,9}", written := attribute(cell, "Index")) else len(row) + 1
                limits.check_shape(name, len(rows) + 1, index)
                data = cell.find("Data")
                value: Any = "" if data is None else "".join(data.itertext())
                with suppress(ValueError):
                    value = float(value) if data is not None and attribute(data, "Type") == "Number" else value
                row += [*[""] * (index - 1 - len(row)), value]
            rows.append(row)
            element.clear()
        elif element.tag == "Worksheet":
            yield TypedSheet(attribute(element, "Name"), rows)
            rows = []


class _HtmlTables(HTMLParser):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.tables: list[list[list[Any]]] = []
        self._name = name
        self._open: list[list[list[Any]]] = []
        self._cell: tuple[list[Any], int] | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append([])
            self._open.append(self.tables[-1])
            limits.check_depth(self._name, len(self._open))
        elif tag == "tr" and self._open:
            self._open[-1].append([])
        elif tag in ("td", "th") and self._open and self._open[-1]:
            row, span = self._open[-1][-1], dict(attrs).get("colspan") or ""
            self._cell = (row, len(row))
            row += [""] * (int(span) if re.fullmatch(r"[1-9]\d?", span) else 1)
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self._cell = None
        if tag == "table" and self._open:
            self._open.pop()

    def handle_data(self, data: str) -> None:
        if self._cell:
            row, index = self._cell
            row[index] += re.sub(r"\s+", " ", data)
