"""The settings that an emulated Keysight Trueform stores, with their ranges and defaults."""

from trapctl_sim.emulators.tree import Stored
from trapctl_sim.emulators.values import Number, choice, switch, text

ARB = "[SOURce#]:FUNCtion:ARBitrary"
SHAPES = ("SINusoid", "SQUare", "TRIangle", "RAMP", "PULSe", "PRBS", "NOISe", "ARB", "DC")
_PERCENT = Number(0, 100)
_OFF = (0,)
_MODULATIONS = ("AM", "FM", "PM", "FSKey", "BPSK", "PWM", "SUM", "SWEep")

STORED = (
    Stored("OUTPut#[:STATe]", switch, 0, "on"),
    Stored("OUTPut#:LOAD", Number(1, 1e4, endless=True), 50.0, "load"),
    Stored("OUTPut#:POLarity", choice("NORMal", "INVerted"), "NORM", "polarity"),
    Stored("OUTPut:SYNC", switch, 1, "sync"),
    Stored("OUTPut:SYNC:SOURce", choice("CH1", "CH2"), "CH1", "sync source"),
    Stored("OUTPut#:SYNC:MODE", choice("NORMal", "CARRier", "MARKer"), "NORM"),
    Stored("OUTPut#:SYNC:POLarity", choice("NORMal", "INVerted"), "NORM", "sync polarity"),
    Stored("OUTPut#:MODE", choice("NORMal", "GATed"), "NORM", neutral=("NORM",)),
    Stored("OUTPut:TRIGger", switch, 0, neutral=_OFF),
    Stored("INITiate#:CONTinuous", switch, 1, "listening"),
    Stored("FORMat:BORDer", choice("NORMal", "SWAPped"), "NORM", "byte order"),
    Stored("[SOURce]:ROSCillator:SOURce", choice("INTernal", "EXTernal"), "INT"),
    Stored("[SOURce]:ROSCillator:SOURce:AUTO", switch, 1, neutral=_OFF),
    Stored("DISPlay:TEXT", text, '""'),
    Stored("TRIGger#:SOURce", choice("IMMediate", "EXTernal", "TIMer", "BUS"), "IMM", "source"),
    Stored("TRIGger#:DELay", Number(0, 1000), 0.0, neutral=(0.0,)),
    Stored("TRIGger#:SLOPe", choice("POSitive", "NEGative"), "POS", neutral=("POS",)),
    Stored("TRIGger#:COUNt", Number(1, 1e6, whole=True), 1),
    Stored("TRIGger#:TIMer", Number(1e-6, 8000), 1.0),
    Stored("[SOURce#]:FUNCtion", choice(*SHAPES), "SIN", "function"),
    Stored(f"{ARB}:SRATe", Number(1e-6, 1e12), 4e4, "rate"),
    Stored(f"{ARB}:FILTer", choice("NORMal", "STEP", "OFF"), "STEP", "filter", ("OFF",)),
    Stored(f"{ARB}:ADVance", choice("SRATe", "TRIGger"), "SRAT", neutral=("SRAT",)),
    Stored("[SOURce#]:FUNCtion:RAMP:SYMMetry", _PERCENT, 100.0),
    Stored("[SOURce#]:FUNCtion:SQUare:DCYCle", _PERCENT, 50.0),
    Stored("[SOURce#]:FUNCtion:PULSe:DCYCle", _PERCENT, 10.0),
    Stored("[SOURce#]:FUNCtion:PULSe:WIDTh", Number(16e-9, 1e6), 1e-4),
    Stored("[SOURce#]:FUNCtion:PULSe:PERiod", Number(33e-9, 1e6), 1e-3),
    Stored("[SOURce#]:FREQuency", Number(1e-6, 30e6), 1e3),
    Stored(
        "[SOURce#]:FREQuency:MODE",
        choice("CW", "LIST", "SWEep", "FIXed"),
        "CW",
        neutral=("CW", "FIX"),
    ),
    Stored("[SOURce#]:PHASe", Number(-360, 360), 0.0, neutral=(0.0,)),
    Stored("[SOURce#]:VOLTage:UNIT", choice("VPP", "VRMS", "DBM"), "VPP", "unit", ("VPP",)),
    Stored("[SOURce#]:VOLTage:RANGe:AUTO", switch, 1),
    Stored("[SOURce#]:VOLTage:LIMit:STATe", switch, 0, "guarded"),
    Stored("[SOURce#]:VOLTage:LIMit:HIGH", Number(-10, 10), 5.0, "ceiling"),
    Stored("[SOURce#]:VOLTage:LIMit:LOW", Number(-10, 10), -5.0, "floor"),
    *(Stored(f"[SOURce#]:{name}:STATe", switch, 0, neutral=_OFF) for name in _MODULATIONS),
    Stored("[SOURce#]:BURSt:STATe", switch, 0, "burst"),
    Stored("[SOURce#]:BURSt:MODE", choice("TRIGgered", "GATed"), "TRIG", "burst mode"),
    Stored("[SOURce#]:BURSt:NCYCles", Number(1, 1e8, whole=True, endless=True), 1, "cycles"),
    Stored("[SOURce#]:BURSt:PHASe", Number(-360, 360), 0.0),
    Stored("[SOURce#]:BURSt:GATE:POLarity", choice("NORMal", "INVerted"), "NORM"),
    Stored("[SOURce#]:BURSt:INTernal:PERiod", Number(1e-6, 8000), 0.01),
)
COUPLINGS = (
    Stored("[SOURce#]:TRACk", choice("OFF", "ON", "INVerted"), "OFF", "tracked"),
    Stored("[SOURce#]:COMBine:FEED", choice("NONE", "CH1", "CH2"), "NONE", "feed", ("NONE",)),
    Stored("[SOURce#]:VOLTage:COUPle[:STATe]", switch, 0, "levels coupled"),
    Stored("[SOURce#]:FREQuency:COUPle[:STATe]", switch, 0, neutral=_OFF),
    Stored("[SOURce#]:RATE:COUPle[:STATe]", switch, 0, neutral=_OFF),
)
"""Only a model with two outputs has these."""
