"""Bringing what an earlier release stored to the present format, once, as it is opened.

All that pvray knows about old formats is here. Each step edits the JSON of one format into that of the next, and says
outright how that release behaved. The models that read the result have no defaults that stand for an old behaviour.
"""

from collections.abc import Iterator
from typing import Any

Json = dict[str, Any]

_SITE_RULES = ("follows_size", "starts_at_last_measurement", "raises_limit", "accepts_lasting_excess")


def upgrade_manifest(manifest: Json) -> None:
    if manifest["format"] == 1:
        _manifest_to_format_2(manifest)
    if manifest["format"] == 2:
        _manifest_to_format_3(manifest)


def upgrade_plant_record(record: Json) -> None:
    """A run folder's record of an ingested plant names its format only since format 3."""
    if "format" not in record:
        record["site"].setdefault("follows_size", False)  # format 1 lacks it
        _site_to_format_3(record["site"])
        record["conventions"] = record.pop("usual", [])
        record["format"] = 3


def upgrade_trial(trial: Json) -> None:
    if "spells" in trial:
        trial["block_losses"] = trial.pop("spells")


def _manifest_to_format_2(manifest: Json) -> None:
    manifest["spec"]["layout"]["feature_set"] = 1
    manifest["totals"] = {}
    manifest["router"]["policies"] |= {"shrunk": None, "tilt": 0.0}
    for plant in manifest["plants"].values():
        plant["site"]["follows_size"] = False
        plant["sizes"] = {}
    manifest["format"] = 2


def _manifest_to_format_3(manifest: Json) -> None:
    layout = manifest["spec"]["layout"]
    layout["averages_sources"] = layout["allows_for_snow"] = layout["feature_set"] > 1
    layout["neighbours"] = manifest["task"]["neighbours"] = False

    manifest["sizes_new_plants"] = False
    manifest["totals"]["dependence"] = None

    manifest["router"]["teams"] = None
    policies = manifest["router"]["policies"]
    policies["shrunk_sharpness"] = policies.pop("tilt")
    if policies["shrunk"]:
        policies["shrunk"]["prior_days"] = policies["shrunk"].pop("doubt_days")

    for plant in manifest["plants"].values():
        _site_to_format_3(plant["site"])
        plant["neighbours"] = []
        for table in _tables(plant["described"]["source"]):
            # Where none were noted, the table was read without regard to what its header says of its intervals.
            table["conventions"] = table.pop("usual", {})
    manifest["provenance"] = None
    manifest["format"] = 3


def _site_to_format_3(site: Json) -> None:
    site["rules"] = dict.fromkeys(_SITE_RULES, site.pop("follows_size"))
    site["rules"] |= {"weighs_size_changes": False, "follows_shade": False, "hides_passing_limits": False}
    site["effective_kw"] = None  # its models took the stated capacity at its word


def _tables(source: Json) -> Iterator[Json]:
    yield source
    yield from (entry for entry in source["weather"] if "provider" not in entry)
