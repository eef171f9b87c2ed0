"""What the HOM example reaches on each example rack, through its emulators if it has any."""

from importlib.resources import files
from pathlib import Path

from benchmarks.result import Row
from trapctl import Program, Setup, UnreachableError, Waveform, compile_program
from trapctl.hardware.published import PUBLISHED
from trapctl.units import US
from trapctl_drivers import connect
from trapctl_sim import SimulatedDevice, dry_run
from trapctl_sim.emulators.rack import EmulatedRack

EXAMPLES = Path(str(files("trapctl_cli") / "examples"))


def measure() -> list[Row]:
    hom = Program.load(EXAMPLES / "hom.toml")
    unhurried = hom.model_copy(
        update={"steps": tuple(step.model_copy(update={"ramp_us": None}) for step in hom.steps)}
    )
    rows = []
    for path in sorted(EXAMPLES.glob("rack_*.toml")):
        setup = Setup.load(path)
        rows.append(_row(f"HOM on {path.name}, 4 µs ramps", hom, setup))
        rows.append(_row(f"HOM on {path.name}, default ramps", unhurried, setup))
        if any(one.model in PUBLISHED for one in setup.instruments):
            infidelity = dry_run(hom, _with_published_figures(setup)).infidelity
            rows.append(Row(f"HOM on {path.name}, published figures", f"{infidelity:.2e}"))
    return rows


def _with_published_figures(setup: Setup) -> Setup:
    instruments = tuple(
        one.model_copy(update={"published": one.model in PUBLISHED}) for one in setup.instruments
    )
    return setup.model_copy(update={"instruments": instruments})


def _row(work: str, program: Program, setup: Setup) -> Row:
    try:
        waveform = compile_program(program, setup)
    except UnreachableError as refusal:
        return Row(work, f"refused: {refusal}")
    ours = f"{dry_run(waveform, setup).infidelity:.2e} in {waveform.duration / US:.0f} µs"
    if any(instrument.address is None for instrument in setup.instruments):
        return Row(work, ours)
    return Row(work, ours, f"{_emulated(waveform, setup):.2e} (through the emulators)")


def _emulated(waveform: Waveform, setup: Setup) -> float:
    with EmulatedRack(setup, any_ports=True) as emulated, connect(emulated.setup) as rack:
        rack.upload(waveform)
        rack.arm()
        rack.trigger()
        return SimulatedDevice(setup).play(emulated.played(waveform), waveform).infidelity
