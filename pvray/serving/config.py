"""What an operator can set, and the limits that hold for every server."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from pvray.errors import UserError
from pvray.storage import Location
from pvray.values import Value

KEY_VARIABLE = "PVRAY_API_KEY"

MAX_BODY_BYTES = 32 << 20
MAX_ROWS = 50_000
MAX_FLEET = 1000
MAX_PENDING = 128
"""The requests that one replica holds at a time."""


class Settings(Value):
    """These are also the `args` of a Serve configuration."""

    runs: tuple[str, ...] = Field(min_length=1)
    state: str | None = None
    replicas: int = Field(1, ge=1)
    memory_mb: int = Field(1024, ge=1)
    member_timeout: float = Field(10, gt=0)
    """In seconds, for one member and one batch."""
    gpu_members: dict[str, Annotated[float, Field(ge=0)]] = {}
    """The members that get a deployment of their own, with the share of a GPU for each of its replicas."""

    def run_paths(self) -> list["RunPaths"]:
        run_paths = [RunPaths.of(run, self.state) for run in self.runs]
        names = [paths.name for paths in run_paths]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise UserError(f"Two runs have the folder name {twice!r}, by which requests choose one. Rename one.")
        return run_paths


@dataclass(frozen=True)
class RunPaths:
    """Where a served run comes from, and where its state is kept."""

    name: str
    source: Location
    state: Path

    @classmethod
    def of(cls, run: str, state: str | None) -> "RunPaths":
        source = Location.of(run)
        root = source.parent if source.name == "bundle" and (source.parent / "run.json").exists() else source
        if state is not None:
            if not (folder := Location.of(state)).is_local:
                raise UserError(f"--state {state}: the store needs a local disk. Choose a local folder.")
            return cls(root.name, source, Path(folder.address, root.name))
        if root.is_local:
            return cls(root.name, source, Path(root.address, "serving"))
        base = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
        return cls(root.name, source, base / "pvray" / digest(root.address).hex()[:12] / root.name)


def digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="surrogateescape")).digest()


def key_digest() -> bytes | None:
    """Read the API key. Only its hash is passed on, so that no log or dashboard can show it."""
    key = os.environ.get(KEY_VARIABLE, "").strip()
    return digest(key) if key else None
