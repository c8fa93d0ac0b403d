"""What a header or a title says about the rows: their zone, their interval label and their unit."""

import re
from collections.abc import Iterable

from pvray.data.parsing.units import POWER, spelt_unit
from pvray.data.parsing.zones import ABBREVIATIONS, offset_name, zone_names
from pvray.data.raw_table import StatedZone
from pvray.site import IntervalLabel

_SPAN = r"(interval+s?|period|hour|time|date|(time)?stamp|zeit|dt|ts)?"
_MOMENT = r"(time|date|datetime|(time)?stamp|at|utc|zeit(punkt)?|datum|tijd)?"
_LABEL_WORDS: dict[IntervalLabel, re.Pattern[str]] = {
    "beginning": re.compile(
        rf"{_SPAN}(start(s|ed|ing)?|begin(n|ning|s)?|anfang){_MOMENT}|hb|from|von|van|desde|d[eé]but|in[ií][cz]io|od"
        r"|.*(開始|开始|시작).*"
    ),
    "ending": re.compile(
        rf"{_SPAN}(end(s|e|ed|ing)?|eind|einde|stop){_MOMENT}|he|to|until|till|bis|tot|hasta|fi[nm]|fine"
        r"|.*(終了|结束|종료).*"
    ),
}
_SPAN_WORD = r"(interval|period|hour)"
_LABEL_SENTENCES: dict[IntervalLabel, str] = {
    "beginning": rf"(start|beginning) of (\S+ ){{0,3}}{_SPAN_WORD}|{_SPAN_WORD}[- _](beginning|start(ing)?)\b"
    r"|label\W+(beginning|start|left)|intervall?(beginn|anfang)",
    "ending": rf"end of (\S+ ){{0,3}}{_SPAN_WORD}|{_SPAN_WORD}[- _]end(ing)?\b|preceding (\S+ )?{_SPAN_WORD}"
    r"|label\W+(end|right)|intervall?ende",
}
_ZONE_KEY = re.compile(
    r"(time[ _-]?zone|zeitzone|\btz\b|fuseau horaire|(zona|fuso|huso) h?or[aá]ri[ao]|tijdzone|时区|タイムゾーン|시간대)"
    r"|\b(time ?stamps?|stamps|times|dates|zeiten|zeitangaben)( (are|is|sind|given|shown))* in\b|\btimes (are|is)\b",
    re.IGNORECASE,
)
_OFFSET = r"([+−-])\s?(\d\d?)(?:[:.]?(\d\d))?(?![\d.])"
_SEASONAL = {
    "cet/cest": "Europe/Berlin", "mez/mesz": "Europe/Berlin", "eet/eest": "Europe/Athens", "gmt/bst": "Europe/London",
    "wet/west": "Europe/Lisbon", "est/edt": "America/New_York", "ept": "America/New_York", "cpt": "America/Chicago",
    "cst/cdt": "America/Chicago", "mst/mdt": "America/Denver", "mpt": "America/Denver", "ppt": "America/Los_Angeles",
    "pst/pdt": "America/Los_Angeles", "aest/aedt": "Australia/Sydney", "nzst/nzdt": "Pacific/Auckland",
}  # fmt: skip
_SAME_ALL_YEAR = ("sast", "msk", "hkt", "sgt", "awst", "jst", "kst", "hst", "brt")


def label_in(caption: str) -> IntervalLabel | None:
    """Read the label from the name of a column of times, like `Interval End`, `period_start` or `Von`."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", caption).lower())
    return _only(label for label, pattern in _LABEL_WORDS.items() if any(map(pattern.fullmatch, words)))


def zone_in(caption: str) -> StatedZone | None:
    """Read the zone from a text that is about times, like `Timestamp_UTC`, `Time (UTC+1)` or `Zeit [MEZ]`."""
    lower = caption.lower()
    for text in re.findall(r"[a-z]+(?:/[a-z_]+(?:-[a-z]+|[+-]\d+)*)+", lower):
        if name := _SEASONAL.get(text) or zone_names().get(text):
            return StatedZone(name, text.upper() if text in _SEASONAL else name)
    found = re.search(rf"(?:utc|gmt)\s?{_OFFSET}(\) ?[a-z])?", lower) or re.fullmatch(rf"\W*?{_OFFSET}\W*()", lower)
    if found and int(found[2]) <= 14 and int(found[3] or 0) < 60:
        name = offset_name((3600 * int(found[2]) + 60 * int(found[3] or 0)) * (1 if found[1] == "+" else -1))
        # Windows names a zone by its winter offset and some cities: (UTC+01:00) Amsterdam, Berlin.
        return StatedZone(name, name, loose=bool(found[4]))
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", caption))
    if {"utc", "gmt"} & set(map(str.lower, words)):
        return None if found or re.search(r"lo[ck]al|offset", lower) else StatedZone("UTC", "UTC")
    for position, word in enumerate(words, start=1):
        key = word.lower()
        if len(key) > 1 and (word.isupper() or position == len(words)) and key != "west":
            if key in _SEASONAL:
                return StatedZone(_SEASONAL[key], key.upper())
            if key in ABBREVIATIONS:
                return StatedZone(offset_name(3600 * ABBREVIATIONS[key]), key.upper(), key not in _SAME_ALL_YEAR)
    return None


def zone_in_title(title: Iterable[str]) -> StatedZone | None:
    """Only what is said of the rows counts: the time of an export often has a zone of its own."""
    zones = [zone_in(line[key.end() :][:60]) for line in title if (key := _ZONE_KEY.search(line))]
    found = {zone.name: zone for zone in zones if zone}
    return next(iter(found.values())) if len(found) == 1 else None


def label_in_title(title: Iterable[str]) -> IntervalLabel | None:
    """A line with a date gives the report's period, and says nothing of the stamps."""
    text = "\n".join(line.lower() for line in title if not re.search(r"\d{4}|\d[-/.]\d\d?[-/.]\d", line))
    return _only(label for label, pattern in _LABEL_SENTENCES.items() if re.search(pattern, text))


def unit_in_title(title: Iterable[str]) -> str | None:
    """Read `Unit: kWh` or `All values in kW`."""
    pattern = r"(?i)(?:\b(?:units?(?: of measure(?:ment)?)?|uom|einheit|unité|unidad|eenheid)|単位|单位|단위)\W+(\w+)"
    pattern += r"|\b(?:values|readings|data|werte|angaben) (?:are |sind )?in (\w+)"
    found = {spelt_unit(first or second) for line in title for first, second in re.findall(pattern, line)} & set(POWER)
    return found.pop() if len(found) == 1 else None


def _only(labels: Iterable[IntervalLabel]) -> IntervalLabel | None:
    found = list(labels)
    return found[0] if len(found) == 1 else None
