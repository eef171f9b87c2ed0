"""What the compiler expects of the codes that it has made: a dry-run without noise."""

from dataclasses import dataclass, replace

from trapctl.errors import InputError
from trapctl.evaluation.evaluate import Evaluation, evaluate
from trapctl.evaluation.explanation import explain, stirred_modes
from trapctl.evaluation.run import PlayedCodes, Run
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Codes
from trapctl.model.moments import Spread
from trapctl.model.playback import Playback
from trapctl.nonlinear.estimate import ANHARMONICITY
from trapctl.program.program import Program
from trapctl.program.start import input_states
from trapctl.schedule.layers import Schedule
from trapctl.setup.noise import Noise

WORTH_A_WARNING = 1e-3
"""Above this infidelity, the waveform itself costs more than the noise of a very good lab."""


@dataclass(frozen=True)
class Prediction:
    """The whole error of a waveform without noise, and what its user should know of it."""

    evaluation: Evaluation | None
    """None if a state is too large to be evaluated."""
    warnings: tuple[str, ...]

    @property
    def infidelity(self) -> float | None:
        """The whole error, if there is an `evaluation`."""
        return self.evaluation.infidelity if self.evaluation else None

    @property
    def kerr_infidelity(self) -> float:
        """The part of `infidelity` that the trap's anharmonicity causes, away from resonances."""
        return self.evaluation.causes[ANHARMONICITY] if self.evaluation else 0.0


def predict(
    program: Program,
    schedule: Schedule,
    codes: Codes,
    playback: Playback,
    trimmed_map: AffineMap | None = None,
) -> Prediction:
    """Play `codes` from end to end, exactly as a dry-run does, and evaluate them.

    Args:
        program: Gives the input states.
        schedule: Gives the target.
        codes: The whole waveform.
        playback: The model of the lab for which it was compiled.
        trimmed_map: In a lab whose calibration has trimmed gates, the codes make up for errors that
            the forward model does not know. This is then the run's map with those errors.
    """
    try:
        Spread.of(input_states(program))
    except InputError as refusal:
        return Prediction(None, (f"No infidelity is predicted: {refusal}",))
    played = PlayedCodes(playback, codes, Noise())
    run = replace(Run.of_codes(played, schedule, program), trimmed_map=trimmed_map)
    evaluation, warnings = evaluate(run), []
    low, high = evaluation.bounds or (evaluation.infidelity,) * 2
    if high > WORTH_A_WARNING:
        figure = f"{high:.1e}" if low == high else f"between {low:.1e} and {high:.1e}"
        warnings.append(
            f"The predicted infidelity is {figure}, without noise. {explain(evaluation)}"
        )
    return Prediction(evaluation, (*warnings, *stirred_modes(run)))
