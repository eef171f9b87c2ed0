"""Which gates and which ions a run's error comes from, by the second-order expansion."""

from collections.abc import Iterator
from dataclasses import replace
from math import atan2, expm1

import numpy as np

from trapctl.arrays import Floats
from trapctl.evaluation.run import Run
from trapctl.gaussian.channel import GaussianChannel
from trapctl.gaussian.maps import AffineMap
from trapctl.model.modes import mode_map
from trapctl.model.moments import Spread, generator, homogeneous, rotation_angles
from trapctl.schedule.layers import Layer
from trapctl_sim.observables.history import cut
from trapctl_sim.observables.populations import mean_phonons
from trapctl_sim.report.report import GateReport


def mode_shares(run: Run) -> Floats:
    """Each computing mode's share (M,) of the error of `run`. A joint error is split evenly."""
    spread = Spread.of(run.states)
    variances = _variances(run.actual @ run.target.inverse(), run.target, spread)
    return _fractions(variances + spread.leak_costs(*run.channel.own_leaks()).clip(0))


def layer_channels(run: Run) -> Iterator[GaussianChannel]:
    """What each layer of `run` does to the computing modes, in the lab frame."""
    known: dict[object, GaussianChannel] = {}
    parts = cut(run.hamiltonian, np.append(run.schedule.edges[1:-1], np.inf))
    for layer, part in zip(run.schedule.layers, parts, strict=True):
        if (key := (part.intervals, layer.start, layer.end)) not in known:
            known[key] = GaussianChannel.of(mode_map(part, layer.start, layer.end), len(run.states))
        yield known[key]


def gate_reports(run: Run) -> tuple[GateReport, ...]:
    """Compare each gate of `run` with its own target, on the state that ideal gates give it."""
    schedule, reports, spread = run.schedule, list[GateReport](), Spread.of(run.states)
    so_far = AffineMap.identity(len(run.states))
    for index, channel in enumerate(layer_channels(run)):
        # A mode loses about the share 1 − det X of the phonons that it has.
        leaks = np.abs(1 - np.linalg.det(channel.own_leaks()[0])) * mean_phonons(so_far, spread)
        target = schedule.layer_target(index)
        error, so_far = channel.unitary @ target.inverse(), target @ so_far
        variances = _variances(error, so_far, spread) + leaks
        reports += _layer_reports(schedule.layers[index], channel.unitary, error, variances)
    shares = _fractions(np.array([report.infidelity for report in reports])).tolist()
    return tuple(replace(r, share=share) for r, share in zip(reports, shares, strict=True))


def _layer_reports(
    layer: Layer, actual: AffineMap, error: AffineMap, variances: Floats
) -> Iterator[GateReport]:
    """The gates of a `layer` that did `actual`, whose `error` has these `variances` by mode."""
    if not layer.operations:
        yield GateReport(None, "wait", (), None, None, (), -expm1(-variances.sum()), 0.0)
        return
    blame = np.zeros((len(layer.operations), len(variances)))
    for row, operation in zip(blame, layer.operations, strict=True):
        row[list(operation.modes)] = 1
    # The errors of the idle ions are shared evenly among the layer's gates.
    blame[:, ~blame.any(axis=0)] = 1
    phases = rotation_angles(error)
    for operation, own in zip(layer.operations, blame / blame.sum(axis=0) @ variances, strict=True):
        yield GateReport(
            operation.step,
            operation.gate,
            layer.ions_of(operation),
            _mixing_angle(actual.block(operation.modes)),
            _mixing_angle(operation.map),
            tuple(phases[list(operation.modes)].tolist()),
            -expm1(-own),
            0.0,
        )


def _mixing_angle(gate: AffineMap) -> float | None:
    """The angle θ, within 0 … π/2, of a `gate` on two modes. Other gates have none."""
    if gate.modes != 2:
        return None
    (stays, hops), _ = np.abs(gate.ladder()[0])
    return atan2(hops, stays)


def _variances(error: AffineMap, before: AffineMap, spread: Spread) -> Floats:
    """Each ion's part (N,) of the variance of an error that acts after the map `before`."""
    h, carry = generator(error), homogeneous(before)
    parts = h * (carry @ spread.gradient(carry.T @ h @ carry) @ carry.T)
    by_quadrature: Floats = parts[:-1].sum(axis=1) + parts[-1, :-1]
    return np.asarray(by_quadrature.reshape(2, -1).sum(axis=0).clip(0))


def _fractions(parts: Floats) -> Floats:
    """`parts`, scaled to add up to one unless they are all zero."""
    return parts / (parts.sum() or 1.0)
