"""Which gates and which ions a run's error comes from, by the second-order expansion."""

from collections.abc import Iterator
from dataclasses import replace
from math import atan2, expm1

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import Spread, generator, homogeneous, rotation_angles
from trapctl.schedule.layers import Layer
from trapctl_sim.history import cut
from trapctl_sim.report import GateReport
from trapctl_sim.run import Run


def ion_shares(run: Run, spread: Spread) -> Floats:
    """(N,), summing to one. An error that joins two ions counts half for each."""
    return _fractions(_variances(run.actual @ run.target.inverse(), run.target, spread))


def gate_reports(run: Run, spread: Spread) -> tuple[GateReport, ...]:
    """Each gate beside its own target, acting on the state that ideal gates would hand it."""
    schedule, reports = run.schedule, list[GateReport]()
    so_far = AffineMap.identity(len(run.states))
    parts = cut(run.hamiltonian, np.append(schedule.edges[1:-1], np.inf))
    for index, (layer, played) in enumerate(zip(schedule.layers, parts, strict=True)):
        actual = played.propagator(np.array(layer.omega), np.array(layer.omega_end))
        target = schedule.layer_target(index)
        error, so_far = actual @ target.inverse(), target @ so_far
        reports += _layer_reports(layer, actual, error, _variances(error, so_far, spread))
    shares = _fractions(np.array([report.infidelity for report in reports])).tolist()
    return tuple(replace(r, share=share) for r, share in zip(reports, shares, strict=True))


def _layer_reports(
    layer: Layer, actual: AffineMap, error: AffineMap, variances: Floats
) -> Iterator[GateReport]:
    if not layer.operations:
        yield GateReport(None, "wait", (), None, None, (), -expm1(-variances.sum()), 0.0)
        return
    blame = np.zeros((len(layer.operations), len(variances)))
    for row, operation in zip(blame, layer.operations, strict=True):
        row[list(operation.ions)] = 1
    # What happens to the idle ions meanwhile is laid on all of the layer's gates alike.
    blame[:, ~blame.any(axis=0)] = 1
    phases = rotation_angles(error)
    for operation, own in zip(layer.operations, blame / blame.sum(axis=0) @ variances, strict=True):
        yield GateReport(
            operation.step,
            operation.gate,
            operation.ions,
            _mixing_angle(actual.block(operation.ions)),
            _mixing_angle(operation.map),
            tuple(phases[list(operation.ions)].tolist()),
            -expm1(-own),
            0.0,
        )


def _mixing_angle(gate: AffineMap) -> float | None:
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
    return parts / (parts.sum() or 1.0)
