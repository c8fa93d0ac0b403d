"""Files stored under the hash of their content, so that writing never harms what is there."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

from pvray.bundle.manifest import Files
from pvray.errors import UserError
from pvray.storage import Location


@dataclass(frozen=True)
class Blobs:
    folder: Location

    def put(self, files: Mapping[str, bytes]) -> Files:
        digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        for name, content in files.items():
            (self.folder / digests[name]).write_bytes(content)
        return digests

    def get(self, files: Files) -> dict[str, bytes]:
        return {name: self.read(digest) for name, digest in files.items()}

    def read(self, digest: str) -> bytes:
        file = self.folder / digest
        try:
            content = file.read_bytes()
        except FileNotFoundError:
            raise UserError(f"{file} is missing, so the bundle is damaged. Copy it again, or train again.") from None
        if hashlib.sha256(content).hexdigest() != digest:
            raise UserError(f"{file} fails its checksum: it was damaged or changed. Copy it again, or train again.")
        return content
