"""The words by which a home energy system tells PV from the grid, the battery and consumption."""

import re
from collections.abc import Iterable, Sequence

from pvray.data.raw_table import fold

_PV = re.compile(
    r"pv|solar|solaire|photovolt|fotovolt|zonne|produ[ckzçt]|genera|geração|erzeug|opwek|opbrengst|yield|ertrag|"
    r"发电|光伏|発電|太陽光|발전|태양광"
)
_NEVER_PV = re.compile(
    r"consum|consom|verbrauch|verbruik|forbru[gk]|förbruk|import|export|bezug|einspeis|load|batter|bateri|akku|"
    r"powerwall|wallbox|heatpump|wärmepumpe|purchas|(?<!re)charg|ladung|ladeleistung|用电|소비|消費|蓄電|电池"
)
_OTHER_PART = re.compile(
    r"grid|netz|feed|lever(ing|d)|afname|soutir|preliev|immission|accumul|inje[ckç]|réseau|speicher|storage|backup|usage|demand|generator|genset|diesel|"
    r"biomass|hydro|nuclear|fossil|geotherm|thermal|selfuse|电网|買電|売電"
)
_OTHER_WORDS = {
    "home", "house", "haus", "huis", "casa", "maison", "net", "rete", "red", "rede", "soc", "bat", "batt", "accu",
    "ev", "eps", "ups", "wind", "gas", "water", "heat", "buy", "bought", "sell", "sold", "used",
}  # fmt: skip


def is_never_pv(name: str) -> bool:
    """Tell a flow that is not the plant's output even where a file has nothing else."""
    return bool(_NEVER_PV.search(fold(name)))


def is_other_flow(name: str) -> bool:
    """Tell what is not the plant's output if something beside it is called PV. An inverter's `Grid power` may be."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return is_never_pv(name) or bool(_OTHER_PART.search(fold(name)) or _OTHER_WORDS.intersection(words))


def is_pv(name: str) -> bool:
    """`Solar to grid` and `PV self-consumption` are only parts of it."""
    return bool(_PV.search(fold(name))) and not is_other_flow(name)


def is_a_system(names: Iterable[str]) -> bool:
    """Tell whether the grid, a battery or consumption is among the names."""
    return any(is_never_pv(name) or re.search(r"grid|netz", fold(name)) for name in names)


def without_other_flows(names: Sequence[str]) -> list[str]:
    """Leave out the grid, the battery and the house, if one of the names is PV or the inverter."""
    kept = [name for name in names if not is_other_flow(name)]
    has_pv = any(is_pv(name) or re.search("inverter|wechselrichter", fold(name)) for name in kept)
    return kept if has_pv else list(names)
