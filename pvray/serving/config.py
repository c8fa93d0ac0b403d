"""What an operator can set."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, SecretStr, field_validator, model_validator

from pvray.bundle.run_folder import RunFolder
from pvray.errors import UserError
from pvray.serving.store.backends import postgres_url
from pvray.serving.store.database import Database
from pvray.storage import Location
from pvray.values import Duration, Value, parse_duration

KEY_VARIABLE = "PVRAY_API_KEY"
STORE_VARIABLE = "PVRAY_STORE"


class ServerSettings(Value):
    """These are also the `args` of a Serve configuration."""

    model_config = ConfigDict(hide_input_in_errors=True)

    runs: tuple[str, ...] = Field(min_length=1)
    state: str | None = None
    store: SecretStr | None = None
    """The URL of a PostgreSQL database, in place of SQLite."""
    retain: Duration | Literal["forever"] | None = None
    """By default what the store was last told."""
    live: bool = False
    outbox: str | None = None
    retrain: Duration | None = None
    replicas: int = Field(1, ge=1)
    memory_mb: int = Field(1024, ge=1)
    member_timeout: float = Field(10, gt=0)
    """In seconds, for one member and one batch."""
    gpu_members: dict[str, Annotated[float, Field(ge=0)]] = {}
    """The members that get a deployment of their own, with the share of a GPU for each of its replicas."""

    @field_validator("retain", mode="before")
    @classmethod
    def _read_period(cls, value: object) -> object:
        """One message, where the union would give one for each of its types."""
        try:
            return value if value in (None, "forever") else parse_duration(value)
        except ValueError:
            raise ValueError(f"{value!r} is not a period. Write it like 90d, or write forever") from None

    @model_validator(mode="after")
    def _needs_live(self) -> Self:
        if not self.live and (self.outbox or self.retrain):
            raise ValueError(f"{'outbox' if self.outbox else 'retrain'}: this is part of the live service. Add --live")
        return self

    def run_paths(self) -> list["RunPaths"]:
        store = self.store.get_secret_value() if self.store else None
        run_paths = [RunPaths.of(run, self.state, store) for run in self.runs]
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
    """On this machine: the log, and the store unless that is in PostgreSQL."""
    shared: Location
    """What every replica must be able to read. It is `state`, unless that was asked for on object storage."""
    store: SecretStr | None = None

    @classmethod
    def of(cls, run: str, state: str | None, store: str | None = None) -> "RunPaths":
        """Without a `store` it is that in PVRAY_STORE, if any; an empty one means SQLite."""
        source = Location.of(run)
        root = _run_root(source)
        if store := os.environ.get(STORE_VARIABLE, "").strip() if store is None else store:
            postgres_url(store)
        shared = root / "serving" if state is None else Location.of(state) / root.name
        if state is not None and not shared.is_local and not store:
            raise UserError(f"--state {state}: SQLite needs a local disk. Choose a local folder, or add --store.")
        base = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
        local = (
            Path(shared.address) if shared.is_local else base / "pvray" / digest(root.address).hex()[:12] / root.name
        )
        if not store:
            return cls(root.name, source, local, Location.of(local))
        return cls(root.name, source, local, shared, SecretStr(store))

    @property
    def bundles(self) -> Location:
        return self.shared / "bundles"

    def run_folder(self) -> RunFolder | None:
        """Return the run folder that is served, or that holds the bundle that is."""
        root = _run_root(self.source)
        return RunFolder(root) if (root / "run.json").exists() else None

    def database(self) -> Database:
        return Database.at(self.store.get_secret_value(), self.name) if self.store else Database.in_folder(self.state)


def _run_root(source: Location) -> Location:
    is_in_a_run = source.name in ("bundle", "refitted") and (source.parent / "run.json").exists()
    return source.parent if is_in_a_run else source


def digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="surrogateescape")).digest()


def key_digest() -> bytes | None:
    """Read the API key. Only its hash is passed on, so that no log or dashboard can show it."""
    key = os.environ.get(KEY_VARIABLE, "").strip()
    return digest(key) if key else None
