"""Turn bytes into text, in any common encoding."""

import codecs
import re
from itertools import islice

from pvray.errors import UserError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "gb18030", "cp949", "cp932", "big5"]


def decode(
    name: str, content: bytes, encoding: str | None, *, cut: bool = False, likely: str | None = None
) -> tuple[str, str]:
    """Return the text, with plain line ends, and its encoding. Content that was `cut` may end within a character.

    The `likely` code page serves in place of a guess where the text is no Unicode.
    """
    chosen = encoding or _unicode_form(content)
    try:
        text = codecs.getincrementaldecoder(chosen)().decode(content, final=not cut)
    except UnicodeError:
        if encoding or chosen != "utf-8":
            raise UserError(f"{name}: this is not {chosen} text. Set source.encoding, or save it as UTF-8.") from None
        chosen = likely or _code_page(content)
        text = content.removeprefix(codecs.BOM_UTF8).decode(chosen, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\x00", "")
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", text[:2000])) > 8:
        raise UserError(f"{name}: this is not text, Excel or Parquet. Export the data as one of them.")
    return (re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text), chosen


def _unicode_form(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    if 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def _code_page(content: bytes) -> str:
    """Guess a legacy encoding. Digits are the same in all of them, so a wrong guess can only garble names."""
    from charset_normalizer import from_bytes

    lines = b"\n".join(islice((line for line in content.splitlines() if not line.isascii()), 50))
    # Western text has its accents one or two at a time, which is too little for a statistical guess.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", lines):
        return "cp1252"
    best = from_bytes(lines, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
