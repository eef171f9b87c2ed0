"""What every device in this process does for its ions, whatever hardware it drives.

Each change of the outputs goes the same way. The shim is added to the waveform, and the result is
checked against the limits. A way to its idle voltages is found and tried on the model. That way is
noted on the disk, and only then do the outputs move.
"""

import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np
from cachetools import LRUCache

from trapctl import DeviceError, InputError, Setup, TrapctlError, UnreachableError, Waveform
from trapctl.arrays import Ints
from trapctl.errors import located
from trapctl.files.spec import Vector
from trapctl.hardware.limits import check_levels, check_playable
from trapctl.progress import Progress
from trapctl.threads import one_thread
from trapctl.trap.crystal import IonsLostError
from trapctl.waveform.origin import compiled_shim
from trapctl.waveform.suitability import check_suitable
from trapctl.waveform.summary import program_name, table_name
from trapctl_drivers.device import GuardedDevice, Status, checked_field, shim_in_words
from trapctl_drivers.ions.guide import Way, WayFinder
from trapctl_drivers.ions.memory import DeviceNotes, State
from trapctl_drivers.ions.shimming import Shimming
from trapctl_drivers.ions.trapped import KnownTrap, Trapped, refusing_losses

MOST_NAMES = 64
"""The waveforms that a device keeps by name. All of them are held in memory once used."""
_NAME = re.compile(r"\w[\w .+-]{0,63}")
_REMEMBERED = 64
"""The number of waveforms for which the device remembers how a shim is added to each."""


@dataclass(frozen=True)
class Load:
    """A load that the hardware has agreed to, and that has changed nothing yet."""

    run: Callable[[Trapped | None, Ints], None]
    """Takes the ions as they are and the rows (K, C) of their way, goes along it, and loads."""
    present: Ints | None = None
    """The codes (C,) that the outputs are at, if the hardware can be asked."""


class LocalDevice(GuardedDevice):
    """A device that leads its ions, adds the shim, and keeps waveforms by name.

    A subclass supplies the hardware, through the methods that start with an underscore. Those see
    only the waveform that is played, which has the shim in its codes.

    Args:
        model: What the device knows of its trap.
        memory: Where it notes what it holds.
    """

    shims_at_end = False
    """Whether a shim can leave the outputs at a waveform's last row. Otherwise they go back."""

    def __init__(self, model: KnownTrap, memory: DeviceNotes) -> None:
        self.guide, self.memory = WayFinder(model), memory
        self.further_limits: Setup | None = None
        """A controller's setup, whose limits hold as well."""
        self._played: Waveform | None = None
        self._shimmings: LRUCache[str, Shimming] = LRUCache(_REMEMBERED)
        self._objections: LRUCache[object, str | None] = LRUCache(_REMEMBERED)

    @property
    def model(self) -> KnownTrap:
        """What the device knows of its trap."""
        return self.guide.model

    @property
    def is_simulated(self) -> bool:
        """Whether the ions are simulated, so that a practice table does no harm."""
        return self.identify().simulated

    @property
    def held(self) -> Waveform | None:
        """The waveform that is loaded, as it was uploaded."""
        return self.memory.waveform(self._recalled().checksum)

    @property
    def shim_v_per_m(self) -> Vector:
        """The field that is added at the ions."""
        return self._shim(self.memory.state)

    @property
    def trapped(self) -> Trapped | None:
        """The ions, under the codes that hold them with the shim."""
        return Trapped(self._played, self.memory.state.at_end) if self._played else None

    def upload(
        self,
        waveform: Waveform,
        *,
        disturb: bool = False,
        anyway: bool = False,
        progress: Progress | None = None,
    ) -> None:
        if not anyway:
            self._check_suitable(waveform)
        state = self._recalled().model_copy(update={"anyway": anyway})
        self._change(waveform, state, "loading this waveform", disturb, progress)

    def shim(
        self, field_v_per_m: Sequence[float], *, disturb: bool = False, anyway: bool = False
    ) -> None:
        field, before = checked_field(field_v_per_m), self._recalled()
        if self.model.setup is None:
            raise InputError("a shim needs the model of the trap. Give the device its setup.")
        state = before.model_copy(update={"shim_v_per_m": field, "anyway": anyway})
        if (waveform := self.held) is None:
            self.memory.note(state)
        else:
            stays = before.at_end and self.shims_at_end
            self._change(waveform, state, "this shim", disturb, None, at_end=stays)

    def keep(self, name: str, waveform: Waveform, *, anyway: bool = False) -> None:
        state = self._recalled()
        if not _NAME.fullmatch(name):
            raise InputError(
                f"{name!r:.80} cannot name a waveform. Use up to 64 letters, digits, spaces "
                "and . + - _"
            )
        if len({*state.names, name}) > MOST_NAMES:
            raise InputError(f"the device keeps {MOST_NAMES} waveforms already. Forget one first.")
        if not anyway:
            self._check_suitable(waveform)
        self._check_limits(waveform)
        names = {**state.names, name: waveform.checksum}
        self.memory.note(state.model_copy(update={"names": names}), waveform)

    def kept(self, name: str) -> Waveform:
        """The waveform that is kept by name.

        Args:
            name: The name that `keep` gave it.
        """
        names = self._recalled().names
        if waveform := self.memory.waveform(names.get(name)):
            return waveform
        if name in names:
            raise InputError(f"the file of the waveform {name!r} is damaged. Upload it again.")
        known = f"It keeps {', '.join(map(repr, names))}." if names else "Upload one with --name."
        raise InputError(f"the device keeps no waveform named {name!r:.80}. {known}")

    def switch(
        self,
        name: str,
        *,
        disturb: bool = False,
        anyway: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self.upload(self.kept(name), disturb=disturb, anyway=anyway, progress=progress)

    def forget(self, name: str) -> None:
        state = self._recalled()
        if name not in state.names:
            self.kept(name)
        names = {key: value for key, value in state.names.items() if key != name}
        self.memory.note(state.model_copy(update={"names": names}))

    def verify(self, waveform: Waveform) -> bool:
        is_held = self._recalled().checksum == waveform.checksum
        return self._verify(self._played if is_held and self._played else waveform)

    def arm(self) -> None:
        self._check_not_spoiled()
        self._arm()
        self._note(armed=True, at_end=False)

    def trigger(self) -> None:
        if not self._recalled().armed or self._status().state in ("empty", "fault"):
            raise DeviceError("the device is not armed. Arm it before each trigger.")
        self._check_can_trigger()
        # A trigger that fails may still have fired, so it is noted first.
        self._note(armed=False, at_end=True)
        self._trigger()

    def abort(self) -> None:
        self._recalled()
        self._note(armed=False)
        if self._abort():
            self._note(at_end=False)

    def status(self) -> Status:
        state, waveform = self._recalled(), self.held
        status = replace(self._status(), shim_v_per_m=self._shim(state), names=(*state.names,))
        if not (waveform and self.trapped and status.checksum == self.trapped.waveform.checksum):
            return status
        return replace(
            status,
            checksum=state.checksum,
            name=next((name for name, one in state.names.items() if one == state.checksum), None),
            program=program_name(waveform),
            table=table_name(waveform),
            wells_um=self.trapped.wells_um,
            compiled_shim_v_per_m=compiled_shim(waveform.origin),
        )

    @abstractmethod
    def _prepare(self, played: Trapped, disturb: bool, progress: Progress | None) -> Load:
        """Refuse what the hardware cannot load, without changing anything."""

    @abstractmethod
    def _resume(self, played: Waveform, state: State) -> None:
        """Take up what an earlier process left, if the hardware holds it. No output changes."""

    @abstractmethod
    def _verify(self, played: Waveform) -> bool:
        """Whether the hardware holds exactly these codes."""

    @abstractmethod
    def _arm(self) -> None:
        """Go back to the idle voltages, and get ready for one trigger."""

    @abstractmethod
    def _trigger(self) -> None:
        """Play once."""

    @abstractmethod
    def _abort(self) -> bool:
        """Disarm and go back to the idle voltages. False if the outputs have had to stay."""

    @abstractmethod
    def _status(self) -> Status:
        """The hardware's state, with the checksum of the waveform that is played."""

    def _check_can_trigger(self) -> None:
        """Refuse a trigger from here, if the hardware takes one only from outside."""

    def _check_suitable(self, waveform: Waveform) -> None:
        check_suitable(waveform, self.model.setup, simulated=self.is_simulated, any_shim=True)

    def _check_limits(self, played: Waveform, way: Ints | None = None) -> None:
        for setup in filter(None, (self.model.setup, self.further_limits)):
            wiring = setup.wiring_for(played.codes)
            if way is None:
                check_playable(played.codes, wiring)
            else:
                check_levels(np.array([way.min(axis=0), way.max(axis=0)]), wiring)

    def _change(
        self,
        waveform: Waveform,
        state: State,
        action: str,
        disturb: bool,
        progress: Progress | None,
        at_end: bool = False,
    ) -> None:
        """Bring the outputs to `waveform` with the shim of `state`, or refuse this `action`."""
        shim = self._shim(state)
        new = Trapped(self._with_shim(waveform, shim), at_end)
        with nullcontext() if new.waveform is waveform else located(f"with {shim_in_words(shim)}"):
            self._check_limits(new.waveform)
        load = self._prepare(new, disturb, progress)
        with refusing_losses(action):
            way = Way(new.row[None]) if disturb else self._way_to(new, load.present, shim)
            self._check_limits(new.waveform, way.rows[1:] if len(way.rows) > 1 else way.rows)
            if way.after_way_back:
                self.abort()
                if self.memory.state.at_end:
                    raise IonsLostError("in this lab they do not follow the waveform's way back.")

            old, before = self.trapped, (self.memory.state, self.held, self._played)
            changes = {"checksum": waveform.checksum, "at_end": at_end, "armed": False}
            self.memory.note(
                state.model_copy(update=changes | {"way": way.rows.tolist()}), waveform
            )
            try:
                load.run(old, way.rows)
            except BaseException:
                self._played = new.waveform
                self._restore_if_untouched(*before)
                raise
        self._played = new.waveform
        self._note(way=[new.waveform.codes.idle.tolist()])
        self.memory.save_held()

    def _restore_if_untouched(
        self, state: State, waveform: Waveform | None, played: Waveform | None
    ) -> None:
        """After a failed load, go back to the earlier note if the hardware is still as it says."""
        with suppress(TrapctlError):
            status = self._status()
            if status.state != "fault" and status.checksum == (played and played.checksum):
                self._played = played
                self.memory.note(state, waveform)

    def _way_to(self, new: Trapped, present: Ints | None, shim: Vector) -> Way:
        ahead = np.array(self.memory.state.way)
        if present is None:
            return self.guide.from_note(self.trapped, ahead, new, shim)
        return self.guide.from_reading(present, self.trapped, ahead, new, shim)

    def _shim(self, state: State) -> Vector:
        """The field that is added at the ions: the one last set, or else the one in the setup."""
        if state.shim_v_per_m is not None:
            return state.shim_v_per_m
        if self.model.setup is None:
            waveform = self.memory.waveform(state.checksum)
            return compiled_shim(waveform.origin if waveform else None)
        return self.model.setup.stray.shim_v_per_m

    @one_thread()
    def _with_shim(self, waveform: Waveform, shim: Vector) -> Waveform:
        """Add to `waveform` what it lacks of `shim`. It has the shim of its setup already."""
        lacking = np.subtract(shim, compiled_shim(waveform.origin))
        if self.model.setup is None or not lacking.any():
            return waveform
        return self._shimming(waveform).shimmed(lacking)

    def _shimming(self, waveform: Waveform) -> Shimming:
        if waveform.checksum not in self._shimmings:
            lab = self.model.lab_if_known(waveform)
            if lab is None:
                raise InputError(
                    "the device's setup does not describe the trap of this waveform, so no shim "
                    "can be added to it."
                )
            self._shimmings[waveform.checksum] = Shimming(waveform, lab)
        return self._shimmings[waveform.checksum]

    @one_thread()
    def _check_not_spoiled(self) -> None:
        """Refuse to play a waveform whose gate the shim spoils, or whose ions it would lose."""
        waveform, played, state = self.held, self._played, self.memory.state
        if not (waveform and played) or played.checksum == waveform.checksum:
            return
        key = played.checksum, state.anyway
        if key not in self._objections:
            self._objections[key] = self._shimming(waveform).objection(played, anyway=state.anyway)
        if objection := self._objections[key]:
            raise UnreachableError(
                f"the waveform was compiled with {shim_in_words(compiled_shim(waveform.origin))}, "
                f"and there is now {shim_in_words(self._shim(state))}. {objection} Save the "
                "shim with `trapctl shim --save SETUP` and compile again, or set it back. To play "
                "a spoiled gate all the same, give the shim or the upload --anyway (anyway=True)."
            )

    def _recalled(self) -> State:
        """The present state, with whatever another process has noted since we last looked."""
        if self.memory.refresh():
            state, self._played = self.memory.state, None
            if waveform := self.memory.waveform(state.checksum):
                with suppress(InputError, UnreachableError):  # The setup has changed since.
                    self._played = self._with_shim(waveform, self._shim(state))
                    self._resume(self._played, state)
        return self.memory.state

    def _note(self, **changes: object) -> None:
        self.memory.note(self.memory.state.model_copy(update=changes))
