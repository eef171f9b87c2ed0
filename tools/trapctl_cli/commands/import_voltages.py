"""`trapctl import-voltages`: make a waveform of a lab's own rows of voltages."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import ForceOption, JsonOption, SetupOption, VerboseOption, load_setup
from trapctl_cli.output import print_result, progress_bar

OTHER_SPELLINGS = ("import",)


def command(
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="Rows of voltages: CSV, xlsx, npz or Sandia.")
    ],
    setup: SetupOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The waveform (HDF5). Without it, only check."),
    ] = None,
    dt_us: Annotated[
        float | None, typer.Option(help="How long each row lasts. By default as the file says.")
    ] = None,
    ion_um: Annotated[
        list[float] | None,
        typer.Option(
            metavar="Z",
            help="Start an ion in the well nearest this z. May be repeated. By default one starts "
            "in each firm well.",
        ),
    ] = None,
    species: Annotated[str, typer.Option(help="The isotope of the ions.")] = "40Ca+",
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Check a lab's own waveform against the limits, and make it one to dry-run and upload."""
    from dataclasses import replace

    from trapctl import import_waveform
    from trapctl.display import Listing
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl.units import ANGULAR_MHZ, UM
    from trapctl.waveform.summary import summary, waveform_display

    lab = load_setup(setup)
    check_outputs((output, Kind.WAVEFORM), inputs=[path], force=force)
    with progress_bar("Following the ions"):
        waveform = import_waveform(path, lab, dt_us=dt_us, ions_z_um=ion_um or (), species=species)
    if output:
        waveform.save(output)

    ions = []
    start, end = waveform.schedule.start, waveform.schedule.end
    for ion, (first, last) in enumerate(zip(start.ion_modes, end.ion_modes, strict=True)):
        places = {"from_um": start.places[first, 1] / UM, "to_um": end.places[last, 1] / UM}
        ions.append({"ion": ion, **places, "radial_mhz": start.omega[first] / ANGULAR_MHZ})
    rows = [[f"{value:z.4g}" for value in ion.values()] for ion in ions]
    table = Listing(["ion", "z at the start (µm)", "at the end", "radial mode (MHz)"], rows)
    written = output or "nothing; -o WAVEFORM.h5 writes it"
    display = replace(waveform_display(waveform), listings=[table]).with_facts({"wrote": written})
    print_result(display, summary(waveform) | {"wells": ions}, as_json, verbose)
