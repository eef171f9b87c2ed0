"""The settings that an emulated Keysight Trueform stores, with their ranges and defaults."""

from trapctl_sim.emulators.tree import StoredSetting
from trapctl_sim.emulators.values import Number, choice, switch, text

ARB = "[SOURce#]:FUNCtion:ARBitrary"
SHAPES = ("SINusoid", "SQUare", "TRIangle", "RAMP", "PULSe", "PRBS", "NOISe", "ARB", "DC")
_PERCENT = Number(0, 100)
_OFF = (0,)
_MODULATIONS = ("AM", "FM", "PM", "FSKey", "BPSK", "PWM", "SUM", "SWEep")

STORED = (
    StoredSetting("OUTPut#[:STATe]", switch, 0, "on"),
    StoredSetting("OUTPut#:LOAD", Number(1, 1e4, endless=True), 50.0, "load"),
    StoredSetting("OUTPut#:POLarity", choice("NORMal", "INVerted"), "NORM", "polarity"),
    StoredSetting("OUTPut:SYNC", switch, 1, "sync"),
    StoredSetting("OUTPut:SYNC:SOURce", choice("CH1", "CH2"), "CH1", "sync source"),
    StoredSetting("OUTPut#:SYNC:MODE", choice("NORMal", "CARRier", "MARKer"), "NORM"),
    StoredSetting("OUTPut#:SYNC:POLarity", choice("NORMal", "INVerted"), "NORM", "sync polarity"),
    StoredSetting("OUTPut#:MODE", choice("NORMal", "GATed"), "NORM", neutral=("NORM",)),
    StoredSetting("OUTPut:TRIGger", switch, 0, neutral=_OFF),
    StoredSetting("INITiate#:CONTinuous", switch, 1, "listening"),
    StoredSetting("FORMat:BORDer", choice("NORMal", "SWAPped"), "NORM", "byte order"),
    StoredSetting("[SOURce]:ROSCillator:SOURce", choice("INTernal", "EXTernal"), "INT"),
    StoredSetting("[SOURce]:ROSCillator:SOURce:AUTO", switch, 1, neutral=_OFF),
    StoredSetting("DISPlay:TEXT", text, '""'),
    StoredSetting(
        "TRIGger#:SOURce", choice("IMMediate", "EXTernal", "TIMer", "BUS"), "IMM", "source"
    ),
    StoredSetting("TRIGger#:DELay", Number(0, 1000), 0.0, neutral=(0.0,)),
    StoredSetting("TRIGger#:SLOPe", choice("POSitive", "NEGative"), "POS", neutral=("POS",)),
    StoredSetting("TRIGger#:COUNt", Number(1, 1e6, whole=True), 1),
    StoredSetting("TRIGger#:TIMer", Number(1e-6, 8000), 1.0),
    StoredSetting("[SOURce#]:FUNCtion", choice(*SHAPES), "SIN", "function"),
    StoredSetting(f"{ARB}:SRATe", Number(1e-6, 1e12), 4e4, "rate"),
    StoredSetting(f"{ARB}:FILTer", choice("NORMal", "STEP", "OFF"), "STEP", "filter", ("OFF",)),
    StoredSetting(f"{ARB}:ADVance", choice("SRATe", "TRIGger"), "SRAT", neutral=("SRAT",)),
    StoredSetting("[SOURce#]:FUNCtion:RAMP:SYMMetry", _PERCENT, 100.0),
    StoredSetting("[SOURce#]:FUNCtion:SQUare:DCYCle", _PERCENT, 50.0),
    StoredSetting("[SOURce#]:FUNCtion:PULSe:DCYCle", _PERCENT, 10.0),
    StoredSetting("[SOURce#]:FUNCtion:PULSe:WIDTh", Number(16e-9, 1e6), 1e-4),
    StoredSetting("[SOURce#]:FUNCtion:PULSe:PERiod", Number(33e-9, 1e6), 1e-3),
    StoredSetting("[SOURce#]:FREQuency", Number(1e-6, 30e6), 1e3),
    StoredSetting(
        "[SOURce#]:FREQuency:MODE",
        choice("CW", "LIST", "SWEep", "FIXed"),
        "CW",
        neutral=("CW", "FIX"),
    ),
    StoredSetting("[SOURce#]:PHASe", Number(-360, 360), 0.0, neutral=(0.0,)),
    StoredSetting("[SOURce#]:VOLTage:UNIT", choice("VPP", "VRMS", "DBM"), "VPP", "unit", ("VPP",)),
    StoredSetting("[SOURce#]:VOLTage:RANGe:AUTO", switch, 1),
    StoredSetting("[SOURce#]:VOLTage:LIMit:STATe", switch, 0, "guarded"),
    StoredSetting("[SOURce#]:VOLTage:LIMit:HIGH", Number(-10, 10), 5.0, "ceiling"),
    StoredSetting("[SOURce#]:VOLTage:LIMit:LOW", Number(-10, 10), -5.0, "floor"),
    *(StoredSetting(f"[SOURce#]:{name}:STATe", switch, 0, neutral=_OFF) for name in _MODULATIONS),
    StoredSetting("[SOURce#]:BURSt:STATe", switch, 0, "burst"),
    StoredSetting("[SOURce#]:BURSt:MODE", choice("TRIGgered", "GATed"), "TRIG", "burst mode"),
    StoredSetting("[SOURce#]:BURSt:NCYCles", Number(1, 1e8, whole=True, endless=True), 1, "cycles"),
    StoredSetting("[SOURce#]:BURSt:PHASe", Number(-360, 360), 0.0),
    StoredSetting("[SOURce#]:BURSt:GATE:POLarity", choice("NORMal", "INVerted"), "NORM"),
    StoredSetting("[SOURce#]:BURSt:INTernal:PERiod", Number(1e-6, 8000), 0.01),
)
COUPLINGS = (
    StoredSetting("[SOURce#]:TRACk", choice("OFF", "ON", "INVerted"), "OFF", "tracked"),
    StoredSetting(
        "[SOURce#]:COMBine:FEED", choice("NONE", "CH1", "CH2"), "NONE", "feed", ("NONE",)
    ),
    StoredSetting("[SOURce#]:VOLTage:COUPle[:STATe]", switch, 0, "levels coupled"),
    StoredSetting("[SOURce#]:FREQuency:COUPle[:STATe]", switch, 0, neutral=_OFF),
    StoredSetting("[SOURce#]:RATE:COUPle[:STATe]", switch, 0, neutral=_OFF),
)
"""The settings that only a model with two outputs has."""
