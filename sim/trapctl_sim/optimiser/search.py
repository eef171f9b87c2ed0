"""The search for the keys of one step, guided by its forecast.

The cost falls smoothly towards closer wells and shorter ramps, until the DACs can no longer play
them. So the best keys lie on a slanting edge, which a pattern search with diagonal moves follows
without derivatives. It skips the moves that the `Trend` of its earlier forecasts shows to be
hopeless. The others are first forecast for a lab that is known exactly. It takes longer to find
what a calibration's errors add, and whether the keys can be played, so that is asked only of keys
that would be the best so far.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, exp, floor, inf, log, log10

from trapctl import TrapctlError
from trapctl.compiler.drafts import StepFamily, StepKeys
from trapctl.units import UM, US
from trapctl_sim.optimiser.forecast import Forecast, Forecaster
from trapctl_sim.optimiser.keys import choosable, is_open
from trapctl_sim.optimiser.trend import Trend

_STRIDES = 0.36, 0.18, 0.09, 0.045
"""The steps of the search, in the logarithm of a ramp's time. The finest changes a gate's cost by
about 3 %, which is the scatter of what rounding leaves."""
_CLEARING_GAIN = 0.03
"""Fine steps along the DACs' limit often clear the way for coarser ones. So if they have lowered
the cost by this share, the last two strides are taken again."""
_COARSE_STRIDE = 0.6
"""The step of a search that varies only the ramp's time, which is nearly a factor of two."""
_STRIDE_SHARES = {"ramp_us": 1.0, "distance_um": 0.6, "gate_frequency_mhz": 0.15}
"""Each key moves by this share of a stride, so that all moves change the cost about equally."""
_GIVING_WAY = 8
"""Closer wells reach fewer frequencies. So the frequency may give way by this many of its steps for
one of the distance, which is twice as large a share of its value."""
_LEAST_GAIN = 0.005
"""A move must lower the cost by this share, or the search would creep along flat valleys."""
_UNFORESEEN = 1e-7
"""About what rounding leaves in any gate. Smaller gains than this are not real."""
_NOTABLE_SHARE = 0.1
"""A gate is shortened only if time causes at least this share of its cost."""
_NO_WAIT_US = 0.1
"""The `settle_us` that is tried: a few samples, which is as good as no wait for the filters."""
_MOST_UNSETTLED_LAYERS = 16
"""Layers that never settle are simulated as one, which takes too much memory in a long program."""
_FIRST_DISTANCES = 0.28, 0.2, 0.4, 0.6
"""The distances that are tried first, as shares of the idle one. Their hopping rates differ by
factors of three. The likeliest comes first, since worse keys are then given up quickly."""
_MERGED_UM = 8.0
"""About the distance between two ions in one well. A coarse chip makes a poor gate at distances
between this and the idle one, so no descent from there would find it."""
_WIDEST_MERGED_UM = 9.0
"""A merged well is not widened beyond this. It would be so soft that a real chip's errors, which no
forecast knows, could put it out of the electrodes' reach."""
_NEARLY_MERGED_UM = 13.0
"""From this distance a descent reaches a merged well by itself, within two of its first strides."""
_MERGING_US = 45.0
"""About the time in which labs merge two ions. On a slow card the default is several times that."""
_NEAREST_UM = 3.0
"""Two ions that are nearer than this share one well at any usual axial frequency."""
_SLOWER = 1.5, 2.5, 4.0
"""If promising keys are too fast for the DACs, their ramps are lengthened by these factors."""
_KNOWN_TREND, _UNCERTAIN_TREND, _SWING_TREND = (1.0, 0.01), (8.0, 1.5), (3.0, 0.1)
"""The steepness and the scatter of the `Trend` of the cost in a known lab, of what a calibration's
errors add, and of the ions' swing. Those errors' kicks depend on the phases between the ramps."""
_MOST_FORECASTS = 200
"""A search ends after this many forecasts. It usually needs fewer than a hundred."""


@dataclass(frozen=True)
class Candidate:
    """Keys that the DACs are expected to play, and their forecast cost."""

    keys: StepKeys
    cost: float


def search(forecaster: Forecaster, family: StepFamily, thorough: bool = True) -> list[Candidate]:
    """Ever better keys for the steps of `family`. The list is empty if none can be played.

    A search that is not `thorough` tries a few distances, and then only varies the ramps. So does a
    thorough one, if crosstalk is all that there is to lessen.
    """
    found = _Search(forecaster, family)
    found.start()
    if thorough and found.time_matters:
        gains = [found.descend(stride) for stride in _STRIDES]
        for stride in _STRIDES[-2:] if gains[-1] > _CLEARING_GAIN else ():
            found.descend(stride)
    else:
        found.vary_ramp()
    return found.candidates


def gentler(candidates: Sequence[Candidate], costlier: float, slower: float) -> Candidate:
    """Keys that ask less of the hardware than the best of the `candidates` of a search.

    They are the best that cost at least `costlier` times as much, or else the first. If they have a
    `ramp_us`, that is made `slower` times as long. Their cost is left as it is.
    """
    least = costlier * candidates[-1].cost
    found = next((one for one in reversed(candidates) if one.cost >= least), candidates[0])
    if "ramp_us" not in found.keys:
        return found
    ramp = _three_digits(slower * found.keys["ramp_us"])
    return Candidate({**found.keys, "ramp_us": ramp}, found.cost)


class _Search:
    """The state of one search. The last of `candidates` is the best so far."""

    def __init__(self, forecaster: Forecaster, family: StepFamily) -> None:
        self._forecaster, self._family = forecaster, family
        drafter = forecaster.drafter
        barred = {
            # Gates side by side must meet at different frequencies, which the planner sees to.
            "gate_frequency_mhz": family.crowded,
            "settle_us": drafter.layer_count > _MOST_UNSETTLED_LAYERS,
            "compact": drafter.program.method == "paper",
            "distance_um": drafter.program.method == "paper",
        }
        unset = (key for key in choosable(family.step) if is_open(family.step, key))
        self._open = [key for key in unset if not barred.get(key)]
        self._tried: dict[frozenset[tuple[str, float]], float] = {}
        """About the `Forecast.known_cost` of all keys that were tried, or infinity if refused."""
        self._known, self._uncertain = Trend(*_KNOWN_TREND), Trend(*_UNCERTAIN_TREND)
        self._swing = Trend(*_SWING_TREND)
        self._best: Forecast | None = None
        self._values: dict[str, float] = {}
        """The numbers that the best candidate plays, whether chosen or by default."""
        self.time_matters = False
        """Whether the best candidate loses much to anything that a shorter gate would lessen."""
        self.candidates: list[Candidate] = []

    def start(self) -> None:
        """Try the step as it is, and then without its spare time and at a few distances."""
        self._try_or_slower({})
        if self.candidates and not self.time_matters:
            return
        savings = {"compact": True, "settle_us": _NO_WAIT_US}
        shortened = {key: value for key, value in savings.items() if key in self._open}
        if "distance_um" in self._open and self._family.idle_distance:
            self._try_distances(shortened)
        if len(self.candidates) < 2:
            self._try_or_slower(shortened)

    def vary_ramp(self) -> None:
        """Shorten or lengthen the ramps in coarse strides, for as long as that pays."""
        if "ramp_us" not in self._open or "ramp_us" not in self._values:
            return
        for sign in (-1, 1) if self.time_matters else (1, -1):
            known = len(self.candidates)
            while self._try(self._moved({"ramp_us": sign}, _COARSE_STRIDE)):
                pass
            if len(self.candidates) > known:
                return

    def descend(self, stride: float) -> float:
        """Move by `stride` for as long as that pays, and give the share of the cost that is gained.

        A move that has paid is tried first.
        """
        moves, before = self._moves(), self.candidates[-1].cost
        while len(self._tried) < _MOST_FORECASTS:
            paid = next((move for move in moves if self._pays(move, stride)), None)
            if paid is None:
                break
            moves.sort(key=lambda move: move != paid)
        return 1 - self.candidates[-1].cost / before

    def _pays(self, move: dict[str, int], stride: float) -> bool:
        """Try a `move`, unless the trends say that it would cost more or put the ions at risk."""
        keys = self._moved(move, stride)
        widens = move.get("distance_um", 0) > 0 and keys["distance_um"] > _WIDEST_MERGED_UM
        if widens and self._merges:
            return False
        place = _place({**self._values, **keys})
        if self._known.least(place) + self._uncertain.least(place) >= self._bound:
            return False
        return self._swing.least(place) < 1 and self._try(keys)

    @property
    def _merges(self) -> bool:
        """Whether the best keys so far take the ions through a merged well."""
        drafts = self._best.drafts if self._best else []
        return any(track.arrives_as for draft in drafts for track in draft.layer.tracks)

    def _try_distances(self, keys: StepKeys) -> None:
        """Try `keys` at the first distances, and in a merged well if those stay far from that."""
        idle = self._family.idle_distance / UM
        # Wells that start far apart mostly belong to a coarse chip, on which a merge is the best.
        merges_first = min(_FIRST_DISTANCES) * idle > _NEARLY_MERGED_UM
        if merges_first:
            self._try_merged(keys)
        distances = [_three_digits(share * idle) for share in _FIRST_DISTANCES]
        for distance in distances:
            self._try_or_slower({**keys, "distance_um": distance})
        if not merges_first and self._values.get("distance_um", idle) > _NEARLY_MERGED_UM:
            self._try_merged(keys)
        # Wells that keep farther apart than the best ask less of the hardware. They are kept to
        # fall back on, though they have not been checked.
        for distance in distances:
            farther = {**keys, "distance_um": distance}
            cost = self._tried.get(frozenset(farther.items()), inf)
            is_worse = self._best is not None and self._best.cost < cost < inf
            if is_worse and distance > self._values["distance_um"]:
                self.candidates.append(Candidate(farther, cost))
        self.candidates.sort(key=lambda one: -one.cost)

    def _try_merged(self, keys: StepKeys) -> None:
        """Try `keys` with the ions brought into one well, and with ramps as short as pays.

        A merge takes nearly all of a chip's voltage. One of the memory frequencies usually lies
        nearer to what the RF gives by itself than their mean does, and so leaves more of it.
        """
        known, keys = len(self.candidates), {**keys, "distance_um": _MERGED_UM}
        if "ramp_us" in self._open:
            keys = {**keys, "ramp_us": _MERGING_US}
        frequencies = self._family.idle_mhz if "gate_frequency_mhz" in self._open else []
        for frequency in sorted(frequencies, reverse=True):
            self._try_or_slower({**keys, "gate_frequency_mhz": _three_digits(frequency)})
        if len(self.candidates) == known:
            self._try_or_slower(keys)
        if len(self.candidates) > known:
            self.vary_ramp()

    def _moves(self) -> list[dict[str, int]]:
        """The directions of the pattern: each key by itself, and pairs along the DACs' limit."""
        keys = [key for key in _STRIDE_SHARES if key in self._open and key in self._values]
        moves = [{key: sign} for sign in (-1, 1) for key in keys]
        if {"distance_um", "ramp_us"} <= set(keys):
            moves += [{"distance_um": sign, "ramp_us": -sign} for sign in (-1, 1)]
        if {"gate_frequency_mhz", "ramp_us"} <= set(keys):
            moves += [{"gate_frequency_mhz": sign, "ramp_us": -1} for sign in (-1, 1)]
        if {"gate_frequency_mhz", "distance_um"} <= set(keys):
            moves += [{"gate_frequency_mhz": s * _GIVING_WAY, "distance_um": -1} for s in (-1, 1)]
        return moves

    def _moved(self, move: dict[str, int], stride: float) -> StepKeys:
        """The best keys so far, with those of `move` raised or lowered by `stride`."""
        if "ramp_us" in self._open and "ramp_us" in self._values:
            # The ramp is set from here on, or its default would follow the other keys.
            move = {"ramp_us": 0} | move
        values = {
            key: _three_digits(self._values[key] * exp(sign * stride * _STRIDE_SHARES[key]))
            for key, sign in move.items()
        }
        keys = {**self.candidates[-1].keys, **values}
        assert self._best is not None
        travels = "distance_um" in keys or any(one.layer.transports for one in self._best.drafts)
        if travels and keys.get("ramp_us", inf) * US < self._forecaster.briefest_path:
            keys["ramp_us"] = _three_digits_up(self._forecaster.briefest_path / US)
        return keys

    def _try_or_slower(self, keys: StepKeys) -> None:
        """Try `keys`. If they are promising but too fast, try them with longer ramps."""
        forecast = self._promising(keys)
        if forecast is None or self._accept(keys, forecast):
            return
        if "ramp_us" in self._open and (ramp := forecast.values.get("ramp_us")):
            for factor in _SLOWER:
                if self._try({**keys, "ramp_us": _three_digits(ramp * factor)}):
                    return

    def _try(self, keys: StepKeys) -> bool:
        """Whether `keys` have become the best candidate."""
        forecast = self._promising(keys)
        return forecast is not None and self._accept(keys, forecast)

    @property
    def _bound(self) -> float:
        """The cost below which new keys become the best."""
        return self._best.cost * (1 - _LEAST_GAIN) - _UNFORESEEN if self._best else inf

    def _promising(self, keys: StepKeys) -> Forecast | None:
        """The forecast of `keys` in a known lab, if they are new and may be the best so far."""
        name = frozenset(keys.items())
        if name in self._tried or keys.get("distance_um", inf) < _NEAREST_UM:
            return None
        self._tried[name] = inf
        try:
            if self._best is None:
                return self._forecaster.forecast(self._family, keys)
            bound = self._bound - self._uncertain.least(_place({**self._values, **keys}))
            forecast, cost, values = self._forecaster.compare(self._best, keys, bound)
        except TrapctlError:
            return None
        self._tried[name] = cost
        self._known.add(_place(values), cost)
        return forecast

    def _accept(self, keys: StepKeys, known: Forecast) -> bool:
        """Make `keys` the best candidate, if they are better, safe for the ions and playable."""
        try:
            forecast = self._forecaster.with_uncertainty(known)
            place = _place(forecast.values)
            self._uncertain.add(place, forecast.uncertain_cost)
            self._swing.add(place, forecast.swing)
            if forecast.cost >= self._bound or forecast.swing >= 1:
                return False
            self._forecaster.check(forecast)
        except TrapctlError:
            return False
        self.candidates.append(Candidate(keys, forecast.cost))
        self._best, self._values = forecast, forecast.values
        self.time_matters = forecast.cost_of_time > max(_UNFORESEEN, _NOTABLE_SHARE * forecast.cost)
        return True


def _place(values: StepKeys) -> list[float]:
    """The logarithms of the `values` of the keys, in the units of a stride. Absent keys give 0."""
    return [log(values.get(key, 1.0)) / share for key, share in _STRIDE_SHARES.items()]


def _three_digits(value: float) -> float:
    """Chosen values go into a program that people read."""
    return float(f"{value:.3g}")


def _three_digits_up(value: float) -> float:
    """The least number of three digits that is not below `value`, up to round-off."""
    unit = 10.0 ** (floor(log10(value)) - 2)
    return _three_digits(ceil(value / unit - 1e-9) * unit)
