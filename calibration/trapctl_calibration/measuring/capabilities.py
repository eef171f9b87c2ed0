"""What a calibration has to leave out in a lab that cannot run every kind of experiment."""

from trapctl import InputError
from trapctl_drivers.lab import Exchange, Excitation, Lab, Micromotion, Position, Ramsey, Resonance


def check_lab(lab: Lab) -> None:
    """Refuse a `lab` that lacks the one experiment which every calibration needs."""
    if Resonance not in lab.supported_experiments:
        raise InputError(
            f"{type(lab).__name__}.supported_experiments does not list Resonance, which every "
            "calibration needs to find the ions' frequencies. List the classes themselves, as in "
            "{Resonance, Ramsey}."
        )


def missing_experiment_warnings(lab: Lab, has_gates: bool, travels: bool) -> list[str]:
    """Say what each kind of experiment that the `lab` lacks would add to a table.

    Args:
        lab: The lab that was measured.
        has_gates: Whether the program has gates that could be trimmed.
        travels: Whether its ions move.
    """
    with_gates = " It would also trim each gate's phases." * has_gates
    along_the_way = " Ions that travel need it wherever they go." * travels
    gains = {
        Ramsey: "It would make the table's entries about twice as precise, in half the round "
        f"trips.{with_gates}",
        Position: "It would measure the stray field along the trap's axis, which otherwise shows "
        f"only through the frequencies.{along_the_way}",
        Micromotion: "It would measure the stray field across the trap's axis, so that the ions "
        "could be put on the RF null. Off it, a change of the voltages kicks them.",
    }
    if has_gates:
        gains[Exchange] = "It would trim each gate's hopping rate, which now comes from the model."
    if travels:
        gains[Excitation] = "It would measure the motion that each transport leaves, to cancel it."
    return [
        f"the lab has no {kind.__name__} experiment. {gain}"
        for kind, gain in gains.items()
        if kind not in lab.supported_experiments
    ]
