"""Get a file out of gzip or zip."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Sequence

from pvray.cells import limits
from pvray.errors import UserError

ARCHIVE_ERRORS = (OSError, EOFError, RuntimeError, ValueError, zlib.error, zipfile.BadZipFile)

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"

_CHUNK = 2**22
_DATA_FILES = (
    re.compile(r"(?!~\$).*\.(csv|tsv|txt|dat|json|jsonl|ndjson|xlsx|xlsm|parquet|pq|gz|zip)", re.IGNORECASE),
    re.compile(r"(?!~\$).*\.(xls|xml|nem12)|(.*/)?min\w*\.js", re.IGNORECASE),
)


def data_files(names: Sequence[str]) -> list[str]:
    """Pick the names of data files. XML and its like count only where there is nothing else, being so often notes."""
    return next(filter(None, ([name for name in names if kind.fullmatch(name)] for kind in _DATA_FILES)), [])


def unpack(name: str, content: bytes) -> bytes:
    """Undo gzip, or take the one file out of a zip archive. Anything else comes back as it is."""
    try:
        if content.startswith(GZIP):
            return _gunzip(name, content)
        if content.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                limits.check_bytes(name, sum(member.file_size for member in archive.infolist()), unpacked=True)
                if "[Content_Types].xml" in archive.namelist() or "xl/workbook.xml" in archive.namelist():
                    return content
                members = data_files([member for member in archive.namelist() if not member.startswith("__MACOSX")])
                if len(members) != 1:
                    raise UserError(f"{name}: the archive holds {len(members)} data files. Unpack it into a folder.")
                return archive.read(members[0])
    except ARCHIVE_ERRORS as error:
        raise UserError(f"{name}: the archive is damaged or cut short ({error}). Export it again.") from error
    return content


def _gunzip(name: str, content: bytes) -> bytes:
    unpacked = io.BytesIO()
    with gzip.open(io.BytesIO(content)) as stream:
        while chunk := stream.read(_CHUNK):
            limits.check_bytes(name, unpacked.tell() + len(chunk), unpacked=True)
            unpacked.write(chunk)
    return unpacked.getvalue()
