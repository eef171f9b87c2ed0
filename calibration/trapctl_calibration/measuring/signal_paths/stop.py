"""A place at which the ions rest while the filters are measured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trapctl import Waveform
from trapctl.arrays import Floats, Ints
from trapctl.hardware.codes import Codes
from trapctl.model.apparatus import Apparatus
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import Configuration
from trapctl.trap.response import Response
from trapctl_calibration.measuring.connection import Site


@dataclass(frozen=True, eq=False)
class Stop:
    """A place at which the ions can rest while trial waveforms start and end there."""

    site: Site
    apparatus: Apparatus
    """The fitted model of the lab with the wells at that site, and with the setup's filters."""
    row: Ints
    """(C,): the codes that hold the ions there."""

    @cached_property
    def idle(self) -> Waveform:
        """The waveform that only holds the ions."""
        return self.site.holding(self.row)

    @property
    def wells(self) -> Configuration:
        return self.idle.schedule.start

    @cached_property
    def field_shares(self) -> Floats:
        """(C,): the most that each channel's field at any ion is of the strongest channel's."""
        volts, near = self.apparatus.wiring.levels(self.row), self.apparatus.places(self.wells)
        per_volt = Response(self.apparatus.settled(volts, near)).per_volt
        fields = np.linalg.norm(per_volt[:, :3], axis=1)
        return np.asarray(np.max(fields / fields.max(axis=1, keepdims=True), axis=0))

    def playing(self, codes: Codes) -> Waveform:
        """The waveform of `codes` that start and end at this stop."""
        layer = Layer.between(self.wells, self.wells, codes.duration)
        return replace(self.idle, codes=codes, schedule=Schedule((layer,)))
