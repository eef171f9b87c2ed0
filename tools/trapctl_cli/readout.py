"""The options with which `dry-run` and `sweep` measure the ions: shots and signals."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from trapctl import Program
    from trapctl_sim import Readout


def _option(help_text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help_text, metavar=metavar, rich_help_panel="Measuring the ions")


ShotsOption = Annotated[
    int | None,
    _option("Sample so many joint phonon numbers, and shots for each point of a signal."),
]
SeedOption = Annotated[int | None, _option("The same seed gives the same shots.")]
SignalOption = Annotated[
    list[str] | None, _option("red, blue or both for sideband flops, or characteristic.", "NAME")
]
IonOption = Annotated[int, _option("The ion whose qubit gives the signal.")]
LambDickeOption = Annotated[float | None, _option("The Lamb-Dicke parameter of the sidebands.")]
RabiOption = Annotated[float | None, _option("The carrier's Rabi frequency.")]
TimesOption = Annotated[
    str | None, _option("The pulse lengths, as 10,20,30 or 0:200:101 (first:last:count).", "VALUES")
]
BetaOption = Annotated[
    str | None, _option("The real parts of χ's points, such as -3:3:61.", "VALUES")
]
BetaImOption = Annotated[
    str | None,
    _option("The imaginary parts of χ's points. With --beta-re they make a grid.", "VALUES"),
]
ReadoutErrorOption = Annotated[
    str | None, _option("The chance that the qubit is misread, or those for |↓⟩,|↑⟩.", "VALUES")
]
MeasuredOption = Annotated[Path | None, _option("A sheet to draw over the prediction.", "SHEET")]


def readout_of(
    program: "Program",
    shots: int | None,
    seed: int | None,
    signal: list[str] | None,
    ion: int,
    lamb_dicke: float | None,
    rabi_khz: float | None,
    times_us: str | None,
    beta_re: str | None,
    beta_im: str | None,
    readout_error: str | None,
) -> "Readout":
    """Check the options, before the long work. An error names them as the command line does."""
    from trapctl import InputError
    from trapctl.errors import located
    from trapctl_sim import Readout
    from trapctl_sim.outcomes.signals import MAX_POINTS
    from trapctl_sim.sweeps.axes import parse_values

    def numbers(option: str, text: str | None) -> list[float]:
        with located(option):
            values = parse_values(text or "")
            if not all(isinstance(value, int | float) for value in values):
                raise InputError(f"{text!r} is neither a list of numbers nor FIRST:LAST:COUNT.")
        return values

    if not 0 <= ion < len(program.ions):
        raise InputError(f"--ion {ion}: the ions are numbered 0 to {len(program.ions) - 1}.")
    real, imaginary = numbers("--beta-re", beta_re), numbers("--beta-im", beta_im)
    if len(real) * len(imaginary) > MAX_POINTS:
        raise InputError(f"--beta-re and --beta-im may give {MAX_POINTS:,} points at most.")
    names = [name.strip().lower() for entry in signal or () for name in entry.split(",")]
    keys: dict[str, object] = {
        "shots": shots,
        "seed": seed,
        "signal": [
            one for name in names for one in (("red", "blue") if name == "both" else (name,))
        ],
        "ion": ion,
        "lamb_dicke": lamb_dicke,
        "rabi_khz": rabi_khz,
        "times_us": numbers("--times-us", times_us),
        "beta": [[x, y] for y in imaginary or [0] for x in real or [0] if real or imaginary],
        "readout_error": numbers("--readout-error", readout_error) or [0],
    }
    try:
        return Readout.from_dict(keys)
    except InputError as error:
        text = re.sub(r"\bbeta\b", "--beta-re or --beta-im", str(error))
        text = re.sub(r"^signal entry \d+", "--signal", text)
        words = r"\b(\w+_\w+|shots|seed)\b"
        raise InputError(re.sub(words, lambda key: f"--{key[0].replace('_', '-')}", text)) from None
