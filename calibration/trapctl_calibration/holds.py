"""On DACs with uneven steps: choosing one row of codes for each hold, and measuring that row.

Any other row would bring a fresh error of tens of hertz. So a row is corrected only at first, by
its weak channels. Then it stays, and the compiler makes up for what it misses by timing.
"""

from collections.abc import Iterator, Sequence
from math import sqrt

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.compiler.rounding.uneven import NEAR_CODES, Misses, per_code, refined
from trapctl.model.apparatus import Apparatus
from trapctl.setup.table import Hold
from trapctl.units import ANGULAR_HZ, UM
from trapctl_calibration import measure
from trapctl_calibration.design import operating_point, safe_offsets, well_omega
from trapctl_calibration.gates import Rest
from trapctl_calibration.places import Place, place_of
from trapctl_calibration.survey import Survey

_ROUNDS = 4
_FEWEST_SHOTS = 150
_CLOSE_ENOUGH = 5 * ANGULAR_HZ
_APART, _BARELY_APART = 6.0, 3.0
"""Two ions can be measured apart if their frequencies differ by this many hopping rates."""
_SLOW_HOPPING = 10 * ANGULAR_HZ
"""A slower one does not show within a fringe."""
_IDLE_SHARE = 0.3
"""The ions idle for little of a gate's time, so the first hold gets this much of a fine share."""


def choose_holds(survey: Survey, rests: Sequence[Rest], shots: int) -> None:
    """Give the `survey` a roughly measured hold for each of `rests`, in about `shots`."""
    limit = survey.bench.spent + shots
    rows = [_first_row(survey, rest) for rest in rests]
    changed = list(range(len(rows)))
    for left in reversed(range(_ROUNDS)):
        share = (limit - survey.bench.spent) // (left + 2)
        for place in changed:
            _read(survey, rests[place].place, rows[place], share // len(changed))
        survey.refit()
        survey.holds = [_hold(survey, *pair) for pair in zip(rests, rows, strict=True)]
        if not left:
            return
        better = [_corrected(survey, *pair) for pair in zip(rests, rows, strict=True)]
        changed = np.flatnonzero(np.not_equal(better, rows).any(axis=1)).tolist()
        if not changed:
            return
        rows = better


def measure_holds(survey: Survey, shots: int) -> None:
    """Spend `shots` shots on the frequencies of the `survey`'s holds, and change no code."""
    limit, weights = survey.bench.spent + shots, [_IDLE_SHARE] + [1.0] * (len(survey.holds) - 1)
    for place, hold in enumerate(survey.holds):
        share = weights[place] / sum(weights[place:])
        own = int(share * (limit - survey.bench.spent))
        _read(survey, rest_of(survey, hold).place, np.array(hold.codes), own)
    survey.refit()


def rest_of(survey: Survey, hold: Hold) -> Rest:
    """What a table's `hold` stands for in the lab of `survey`."""
    place = place_of(np.array(hold.z_m)) if hold.z_m else survey.home
    return Rest(place, tuple(hz * ANGULAR_HZ for hz in hold.frequencies_hz))


def _hold(survey: Survey, rest: Rest, row: Ints) -> Hold:
    return Hold(
        frequencies_hz=[omega / ANGULAR_HZ for omega in rest.omega],
        codes=row.tolist(),
        z_m=None if rest.place == survey.home else [z * UM for z in rest.place],
    )


def _first_row(survey: Survey, rest: Rest) -> Ints:
    """An earlier row if it still suits the model, with room to spare for later fits."""
    survey.go(rest.place)
    omega = np.array(rest.omega)
    fresh = operating_point(survey.belief.apparatus, survey.bench.program.omega, omega)
    earlier = survey.row_for(omega)
    return earlier if np.abs(earlier - fresh).max() <= NEAR_CODES / 8 else fresh


def _corrected(survey: Survey, rest: Rest, row: Ints) -> Ints:
    survey.go(rest.place)
    apparatus, omega = survey.belief.apparatus, np.array(rest.omega)
    # A change gives up the error of one level, which was measured, and takes on that of another.
    doubt = sqrt(2) * apparatus.wiring.level_scatter
    return refined(apparatus.wiring, row, _misses(apparatus, omega), _CLOSE_ENOUGH, doubt)


def _misses(apparatus: Apparatus, omega: Floats) -> Misses:
    return lambda rows: well_omega(apparatus, apparatus.wiring.levels(rows)) - omega


def _read(survey: Survey, place: Place, row: Ints, shots: int) -> None:
    """Measure every well's frequency at the codes `row` (C,), which hold them at `place`."""
    survey.go(place)
    if not (settings := list(_settings(survey.belief.apparatus, row))):
        return
    bench, wiring, point = survey.bench, survey.bench.nominal.wiring, survey.add_point(row)
    ions, steps = zip(*settings, strict=True)
    limit, weights = bench.spent + shots, 1 / np.bincount(ions)[list(ions)]
    guesses = survey.expect([row + step for step in steps], ions)
    for done, (ion, step, guess) in enumerate(zip(ions, steps, guesses, strict=True)):
        share = int((limit - bench.spent) * weights[done] / weights[done:].sum())
        found = measure.frequency(bench, row + step, ion, guess, max(share, _FEWEST_SHOTS))
        volts = step * wiring.volts_per_code
        offsets = {wiring.names[c]: float(volts[c]) for c in np.flatnonzero(step)}
        survey.keep(point, ion, "frequency", found, offsets)


def _settings(apparatus: Apparatus, row: Ints) -> Iterator[tuple[int, Ints]]:
    """Each ion, with the changes (C,) to `row` at which it is to be measured.

    An ion in resonance cannot be told from its partner. So the partner is moved up and then down,
    by the one channel whose step errors reach the ion itself the least. Ions that no channel can
    part are left out: they hop so fast that the errors of a few steps hardly matter.
    """
    volts, firsts = apparatus.wiring.levels(row), [group[0] for group in apparatus.start.groups]
    omega = well_omega(apparatus, volts)
    kappas = np.abs(apparatus.settled(volts).coupling[np.ix_(firsts, firsts)]) / omega
    tuning, room = per_code(row, _misses(apparatus, omega)), safe_offsets(apparatus, row)
    room = room * ~apparatus.wiring.static
    for ion, own in enumerate(kappas):
        step = np.zeros_like(row)
        for other in np.flatnonzero(
            (own > _SLOW_HOPPING) & (np.abs(omega - omega[ion]) < _APART * own)
        ):
            gaps = np.abs(tuning[other] - tuning[ion]) * room
            enough = np.flatnonzero(gaps >= min(_APART * own[other], gaps.max()))
            channel = enough[np.abs(tuning[ion, enough]).argmin()]
            step[channel] = room[channel]
            if gaps[channel] < _BARELY_APART * own[other]:
                break
        else:
            yield from ((firsts[ion], sign * step) for sign in ((1, -1) if step.any() else (0,)))
