"""Small racks of emulators, and waveforms made by hand for them."""

from contextlib import contextmanager
from functools import partial

import numpy as np

from tests.drivers.remote.bench import waveform_of
from trapctl import Setup, Waveform
from trapctl.hardware.codes import Codes, Segment
from trapctl_drivers import connect
from trapctl_sim.emulators.rack import EmulatedRack
from trapctl_sim.emulators.server import choose_readings

MODELS = ["33522B", "AWG5208", "QDAC-II"]
STEP_V = 0.5
QUICK = {"idle_slew_v_per_s": 1e5, "idle_step_v": STEP_V}
COARSE = {**QUICK, "idle_step_v": 2.0}


def setup_of(*models, names=None, static=(), limits=QUICK, **instrument):
    """Two channels on each instrument, in crossed order, and ±10 V at every electrode."""
    names = iter(names or (f"E{number}" for number in range(2 * len(models))))
    instruments, channels = [], []
    for number, model in enumerate(models):
        gain = 4 if model.startswith("AWG") else 1
        instruments.append({"name": f"box{number}", "model": model, "gain": gain, **instrument})
        place = {"instrument": f"box{number}", "static": number in static}
        channels += [{"electrodes": next(names), "output": output, **place} for output in (2, 1)]
    return Setup.from_dict({"instrument": instruments, "channel": channels, "limits": limits})


def wiring_of(setup):
    return setup.wiring([name for channel in setup.channels for name in channel.electrodes])


def waveform_from(setup, segments, wiring=None):
    wiring, blank = wiring or wiring_of(setup), waveform_of(segments)
    codes = Codes(wiring.tick, wiring.outputs, tuple(segments))
    return Waveform(codes, blank.program, blank.schedule, setup.fingerprint)


def gate(setup, seed=0, hold=20_001, returns=True, wiring=None):
    """Idle voltages of a few volts, a rough ramp, a long hold, and the way back."""
    wiring, random = wiring or wiring_of(setup), np.random.default_rng(seed)
    count = len(wiring.lines)
    idle = random.uniform(1, 4, count) * random.choice([-1, 1], count)
    swing = np.linspace(0, 1, 37)[:, None] * random.uniform(0.6, 1.4, (37, count)) * ~wiring.static
    ramp = np.rint(wiring.codes(idle + swing)).astype(int)
    segments = [Segment.hold(ramp[0], 3), Segment.ramp(ramp), Segment.hold(ramp[-1], hold)]
    return waveform_from(setup, segments + [Segment.ramp(ramp[::-1])] * returns, wiring)


def every_tick(codes):
    return np.concatenate(
        [np.resize(s.codes, (s.ticks, len(codes.outputs))) for s in codes.segments]
    )


def assert_played(emulated, waveform):
    played = emulated.played(waveform)
    assert played.tick == waveform.codes.tick
    np.testing.assert_array_equal(every_tick(played), every_tick(waveform.codes))
    assert emulated.recordings.empty()


def electrode_volts(emulated):
    lines = wiring_of(emulated.setup).lines
    outputs = [emulated.emulators[x.instrument.name].levels()[x.port - 1] for x in lines]
    return np.array([x.gain * volts + x.offset for x, volts in zip(lines, outputs, strict=True)])


def assert_rests_at(emulated, row):
    np.testing.assert_allclose(
        electrode_volts(emulated), wiring_of(emulated.setup).volts(row), rtol=0, atol=1e-6
    )


def largest_jump(emulated):
    jumps = [emulated.emulators[i.name].largest_jump * i.gain for i in emulated.setup.instruments]
    return max(jumps)


def overhear(emulator, interfere=None):
    """The list of all that the emulator is told from now on. `interfere` sees each first."""
    heard, execute = [], emulator.execute

    def listen(command):
        heard.append(command)
        if interfere:
            interfere(command)
        return execute(command)

    emulator.execute = listen
    return heard


def watch(emulated):
    """The list of the electrodes' voltages, which grows whenever a command changes them."""
    trace = [electrode_volts(emulated)]

    def watched(execute, command):
        reply = execute(command)
        if not command.is_query and ((volts := electrode_volts(emulated)) != trace[-1]).any():
            trace.append(volts)
        return reply

    for emulator in emulated.emulators.values():
        emulator.execute = partial(watched, emulator.execute)
    return trace


def tell(emulated, name, *commands):
    """What another program in the lab might do."""
    from trapctl_drivers.visa.catalogue import link_to

    link = link_to(next(one for one in emulated.setup.instruments if one.name == name))
    link.send(*commands)
    link.close()


@contextmanager
def running(setup, transport="socket", **readings):
    with EmulatedRack(setup, any_ports=True, transport=transport) as emulated:
        choose_readings(list(emulated.emulators.values()), readings)
        with connect(emulated.setup) as rack:
            yield emulated, rack


def play(rack, waveform, **options):
    rack.upload(waveform, **options)
    assert rack.verify(waveform)
    rack.arm()
    rack.trigger()
