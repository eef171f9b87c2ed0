"""The settings that an emulated QDAC-II stores, with their ranges and defaults."""

from math import inf

from trapctl_sim.emulators.tree import StoredSetting
from trapctl_sim.emulators.values import Number, choice, switch, text

SOURCE = "SOURce#"
GENERATORS = {"DC": "DC", "AWG": "AWG", "SINE": "SINE", "SQU": "SQUare", "TRI": "TRIangle"}
"""Each generator's node, by its short form."""
_TRIGGERS = choice(
    "IMMediate",
    "BUS",
    "HOLD",
    *(f"INTernal{number}" for number in range(1, 15)),
    *(f"EXTernal{number}" for number in range(1, 5)),
)
FASTEST_SLEW = 2e7
_SLEW = Number(0.01, FASTEST_SLEW, endless=True)
_COUNT = Number(-1, 2**24 - 1, whole=True)
_VOLTS = Number(-10, 10)


def each_generator(ending: str) -> list[str]:
    return [f"{SOURCE}:{node}:{ending}" for node in GENERATORS.values()]


def _triggering(name: str, node: str) -> list[StoredSetting]:
    head = f"{SOURCE}:{node}"
    is_awg = name == "AWG"
    markers = ("STARt", "END", "PSTart", "PEND", "SSTart", "SEND")
    return [
        StoredSetting(f"{head}:TRIGger:SOURce", _TRIGGERS, "IMM", f"{name} source"),
        StoredSetting(f"{head}:INITiate:CONTinuous", switch, 0, f"{name} continuous"),
        StoredSetting(f"{head}:DELay", Number(0, 3600), 0.0, f"{name} delay", (0.0,) * is_awg),
        *(StoredSetting(f"{head}:MARKer:{edge}", Number(0, 14, whole=True), 0) for edge in markers),
    ]


def _periodic(name: str) -> list[StoredSetting]:
    head = f"{SOURCE}:{GENERATORS[name]}"
    return [
        StoredSetting(f"{head}:COUNt", _COUNT, -1, f"{name} count"),
        StoredSetting(f"{head}:FREQuency", Number(2.7e-4, 5e5), 1e3),
        StoredSetting(f"{head}:PERiod", Number(2e-6, 3600), 1e-3),
        StoredSetting(f"{head}:POLarity", choice("NORMal", "INVerted"), "NORM"),
        StoredSetting(f"{head}:SPAN", Number(0, 20), 0.2),
        StoredSetting(f"{head}:OFFSet", _VOLTS, 0.0),
        StoredSetting(f"{head}:SLEW", _SLEW, FASTEST_SLEW),
    ]


STORED = (
    StoredSetting(
        f"{SOURCE}[:VOLTage]:FILTer", choice("DC", "MEDium", "HIGH"), "HIGH", "filter", ("HIGH",)
    ),
    StoredSetting(f"{SOURCE}[:DC]:VOLTage:MODE", choice("FIXed", "LIST", "SWEep"), "FIX", "mode"),
    StoredSetting(f"{SOURCE}[:DC]:VOLTage:SLEW", _SLEW, FASTEST_SLEW, "slew"),
    StoredSetting(f"{SOURCE}[:DC]:LIST:DWELl", Number(2e-6, 36000), 1e-3, "dwell"),
    StoredSetting(f"{SOURCE}[:DC]:LIST:TMODe", choice("AUTO", "STEPped"), "AUTO"),
    StoredSetting(f"{SOURCE}[:DC]:LIST:DIRection", choice("UP", "DOWN"), "UP", "direction"),
    StoredSetting(f"{SOURCE}[:DC]:LIST:COUNt", _COUNT, 1, "DC count"),
    StoredSetting(f"{SOURCE}:AWG:DEFine", text, '""', "AWG trace"),
    StoredSetting(f"{SOURCE}:AWG:SCALe", _VOLTS, 1.0, "AWG scale"),
    StoredSetting(f"{SOURCE}:AWG:OFFSet", _VOLTS, 0.0, "AWG offset"),
    StoredSetting(f"{SOURCE}:AWG:SLEW", _SLEW, FASTEST_SLEW, "AWG slew", (FASTEST_SLEW, inf)),
    StoredSetting(f"{SOURCE}:AWG:COUNt", _COUNT, -1, "AWG count"),
    StoredSetting("SENSe#:RANGe", choice("LOW", "HIGH"), "HIGH", neutral=("HIGH",)),
    StoredSetting("SENSe#:NPLCycles", Number(1, 100, whole=True), 1),
    StoredSetting("OUTPut:TRIGger@:SOURce", _TRIGGERS, "HOLD", "trigger output"),
    StoredSetting("OUTPut:TRIGger@:WIDTh", Number(1e-6, 3600), 1e-6),
    StoredSetting("OUTPut:TRIGger@:DELay", Number(0, 3600), 0.0, "trigger delay"),
    StoredSetting(
        "OUTPut:TRIGger@:POLarity", choice("NORMal", "INVerted"), "NORM", "trigger polarity"
    ),
    StoredSetting("SYSTem:CLOCk:SOURce", choice("INTernal", "EXTernal"), "INT", "clock"),
    StoredSetting("SYSTem:CLOCk:SEND", switch, 0, "sends clock"),
    *(one for name, node in GENERATORS.items() for one in _triggering(name, node)),
    *(one for name in ("SINE", "SQU", "TRI") for one in _periodic(name)),
)
