"""An upload from start to end: load the waveform, verify it, and then arm or play."""

import time
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from trapctl import DeviceError, InputError, Setup, TrapctlError, Waveform
from trapctl.progress import Progress
from trapctl_drivers.connection import connect
from trapctl_drivers.device import Device, GuardedDevice, Status
from trapctl_drivers.ions.own_device import guarded

_OVERTIME_S = 10.0
"""How long past its duration a waveform may still be playing."""
_POLL_S = 0.02


def upload_waveform(
    waveform: Waveform,
    to: Device | str | Path | Setup,
    *,
    arm: bool = False,
    trigger: bool = False,
    disturb: bool = False,
    anyway: bool = False,
    name: str | None = None,
    progress: Progress | None = None,
) -> Status:
    """Load a waveform onto a device and verify it, as `trapctl upload` does.

    Args:
        waveform: A compiled waveform.
        to: An open device, which stays open, or any address that `connect` takes. For keys or for
            the limits of another setup, pass what `connect` returns.
        arm: Leave the device armed, for a trigger from outside.
        trigger: Arm, play once, and wait for the end.
        disturb: Slew straight to its idle voltages, even if that loses the trapped ions.
        anyway: Go on even if the waveform was made for another setup or with a practice table, is
            predicted to fail, or is spoiled by the shim. The limits still hold.
        name: Also keep it on the device under this name, for `switch`.
        progress: Called with the bytes that have been sent, and the bytes in all.

    Returns:
        The device's status. It has a `report` only if a simulated device has just played.

    Raises:
        InputError: If the waveform does not suit the device's lab.
        UnreachableError: If it breaks a limit, or its load would lose the ions.
        DeviceError: If the device, the link or the verification fails. Whatever still
            answers is left disarmed.
    """
    if not isinstance(waveform, Waveform):
        raise InputError(
            f"expected a Waveform, not {type(waveform).__name__}. "
            "Make one with compile_program or Waveform.load."
        )
    with nullcontext(to) if isinstance(to, Device) else connect(to) as opened:
        device = opened if isinstance(opened, GuardedDevice) else guarded(opened, None)
        if name is None:
            device.upload(waveform, disturb=disturb, anyway=anyway, progress=progress)
        else:
            device.keep(name, waveform, anyway=anyway)
            device.switch(name, disturb=disturb, anyway=anyway, progress=progress)
        if not device.verify(waveform):
            raise DeviceError(
                "the device does not hold what was sent, and has not been armed. Upload again."
            )
        status = start(device, waveform.duration, trigger) if arm or trigger else device.status()
    # Without a trigger, any report is that of an earlier run.
    return status if trigger else replace(status, report=None)


def start(device: Device, duration: float, trigger: bool) -> Status:
    """Arm `device`, and with `trigger` play its waveform of `duration` seconds.

    A failure leaves nothing armed.
    """
    try:
        device.arm()
        if trigger:
            device.trigger()
        deadline = time.monotonic() + duration + _OVERTIME_S
        while (status := device.status()).state == "playing" and time.monotonic() < deadline:
            time.sleep(_POLL_S)
        if status.state in ("playing", "fault"):
            raise DeviceError(f"the device should be idle by now, but it reports {status.state!r}.")
    except TrapctlError:
        with suppress(TrapctlError):
            device.abort()
        raise
    return status
