"""Writing a bundle, and opening one with every check."""

import copy
import os
import threading
from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any

from pydantic import ValidationError

from pvray.bundle.blobs import Blobs
from pvray.bundle.manifest import FORMAT, Manifest, StoredMember, StoredModel, checksum
from pvray.bundle.upgrades import upgrade_manifest
from pvray.errors import UserError
from pvray.models.contract import Model, Spec
from pvray.models.member import Member, Recipe
from pvray.models.packing import unpacked_size
from pvray.routing.ensemble import Ensemble
from pvray.routing.router import Router
from pvray.sky import remember_skies
from pvray.storage import Location
from pvray.values import describe

MANIFEST = "manifest.json"
FILES = "files"
DEFAULT_MEMORY_BYTES = 1 << 30


def write_bundle(folder: Location, manifest: Manifest, source: Blobs) -> None:
    """Copy the files that the manifest names, and then the manifest, which is what makes the folder a bundle."""
    digests, files = manifest.digests(), folder / FILES
    for digest in digests:
        (files / digest).write_bytes(source.read(digest))
    content = manifest.model_dump(mode="json")
    Manifest.model_validate(content)  # a copy with changes has not been checked
    (folder / MANIFEST).write_json(content | {"checksum": checksum(content)})
    for file in files.children():
        if file.name not in digests:
            file.remove()


def find_bundle(place: str | os.PathLike[str] | Location) -> Location:
    """Accept a bundle, or a run folder, which stands for its refitted bundle if it has one."""
    folder = Location.of(place)
    for candidate in (folder / "refitted", folder / "bundle", folder):
        if (candidate / MANIFEST).exists():
            return candidate
    raise UserError(f"{place}: there is no bundle here. Make one with `pvray run EXPERIMENT --out {place}`.")


class ModelCache:
    """The models in use, within a bound on their stored size. The least recently used go first."""

    def __init__(self, memory_bytes: int = DEFAULT_MEMORY_BYTES) -> None:
        self._bound, self._lock = memory_bytes, threading.Lock()
        self._models: OrderedDict[object, tuple[Model[Any], int]] = OrderedDict()
        self.bytes_held = 0

    def get(self, key: object) -> Model[Any] | None:
        with self._lock:
            if key not in self._models:
                return None
            self._models.move_to_end(key)
            return self._models[key][0]

    def put(self, key: object, model: Model[Any], size: int) -> None:
        with self._lock:
            self.bytes_held += size - self._models.get(key, (None, 0))[1]
            self._models[key] = (model, size)
            while self.bytes_held > self._bound and len(self._models) > 1:
                self.bytes_held -= self._models.popitem(last=False)[1][1]


class Bundle:
    """An open bundle. Models are read, and their checksums checked, when they are first needed."""

    def __init__(self, manifest: Manifest, version: str, blobs: Blobs, cache: ModelCache | None = None) -> None:
        self.manifest, self.version, self.blobs = manifest, version, blobs
        self._cache = cache or ModelCache()
        remember_skies(plant.site for plant in manifest.plants.values())
        self.router = Router.restore(manifest.router, blobs.get(manifest.router_files))
        self.ensemble = self.with_members(manifest.members, blobs)

    @classmethod
    def open(cls, place: str | os.PathLike[str] | Location, cache: ModelCache | None = None) -> "Bundle":
        """Open a bundle, or that of a run folder."""
        folder = find_bundle(place)
        return cls(*_read_manifest(folder / MANIFEST), Blobs(folder / FILES), cache)

    def for_plants_of(self, manifest: Manifest) -> "Bundle":
        """Return these models and this router for the plants and groups of another manifest."""
        other = copy.copy(self)
        other.manifest = manifest
        remember_skies(plant.site for plant in manifest.plants.values())
        return other

    def verify(self) -> None:
        """Check every file now, and that every family can be built here."""
        for digest in self.manifest.digests():
            self.blobs.read(digest)
        for member in self.manifest.members.values():
            member.recipe.build(self.manifest.spec)

    def with_members(self, members: Mapping[str, StoredMember], blobs: Blobs) -> Ensemble:
        """Put this bundle's router over other fits of its members."""
        spec, names = self.manifest.spec, dict.fromkeys([*self.manifest.router.members, *members])
        # Nothing here refers back to the bundle, so its models are freed with it and not by a rare full collection.
        fitted = {name: _member(self._cache, self.version, spec, blobs, members[name]) for name in names}
        return Ensemble(spec, self.router, fitted, self.manifest.plants)


def _member(cache: ModelCache, version: str, spec: Spec, blobs: Blobs, stored: StoredMember) -> Member:
    load = partial(_model, cache, version, blobs, stored.recipe)
    twin = partial(load, spec.without_neighbours(), stored.fleet_without_neighbours)
    return Member(spec, lambda part: load(spec, stored.part(part)), twin, stored.recipe.specialty)


def _model(
    cache: ModelCache, version: str, blobs: Blobs, recipe: Recipe, spec: Spec, stored: StoredModel | None
) -> Model[Any] | None:
    if stored is None:
        return None
    key = (version, recipe.name, *stored.files.values())
    if (model := cache.get(key)) is None:
        files = blobs.get(stored.files)
        model = recipe.build(spec)
        model.restore(files)
        cache.put(key, model, sum(map(unpacked_size, files.values())))
    return model


def _read_manifest(file: Location) -> tuple[Manifest, str]:
    """Return the manifest and the bundle's version, which is the start of its checksum."""
    try:
        content = file.read_json()
        newer = content["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{file} is damaged: it is not a pvray manifest. Copy it again, or train again.") from None
    if newer:
        raise UserError(f"{file} has the newer format {content['format']}; this pvray reads {FORMAT}. Upgrade pvray.")
    if (stated := content.pop("checksum", None)) != checksum(content):
        raise UserError(f"{file} fails its checksum: it was damaged or changed. Copy it again, or train again.")
    upgrade_manifest(content)
    try:
        return Manifest.model_validate(content), stated[:12]
    except ValidationError as error:
        raise UserError(
            f"{file} is not one that this pvray can read. Upgrade pvray. {describe(error, Manifest)}"
        ) from None
