"""Round trips to a lab, lost ions, labs with few experiments, and runs that are resumed."""

import json
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from trapctl import DeviceError, InputError, Program, Setup
from trapctl.model.assembly import assemble
from trapctl.setup.practice import Practice
from trapctl.waveform.origin import origin_of
from trapctl_calibration import calibrate
from trapctl_calibration.compiling import operating_point
from trapctl_calibration.files.journal import read_counts
from trapctl_calibration.fitting.counts import QUADRATURES, fit_fringes
from trapctl_calibration.fitting.estimates import Estimate
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.measuring import measure
from trapctl_calibration.measuring.batches import RepeatedLossError, timed, together
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_drivers.lab import Counts, Glide, IonLostError, Lab, Position, Ramsey, Resonance
from trapctl_sim import PracticeLab, dry_run

EXAMPLES = files("trapctl_cli") / "examples"
SAMPLES = Path(__file__).parents[1] / "samples"
ONE = Program(ions=[{"z_um": 0, "frequency_mhz": 2.8}])
NOMINAL = assemble(Setup(), ONE)
ROW = operating_point(NOMINAL, ONE.omega, ONE.omega)
PERFECT = Setup(
    practice=dict.fromkeys(("gain_percent", "offset_mv", "rf_percent", "field_v_per_m"), 0)
)


def connected(lab):
    return LabConnection(lab, ONE, NOMINAL, origin_of(Setup(), ONE, trial=True), 10**9)


def echo(site, *numbers):
    """A measurement of one round trip for each of `numbers`, which an `Echo` lab gives back."""
    heard = []
    for number in numbers:
        (fractions,) = yield [site.request(Position(site.holding(ROW), 0, (number,), 100))]
        heard.append(round(100 * fractions[0]))
    return heard


class Echo(Lab):
    """Answers with each experiment's point, and loses the ions at the points `fatal`, once each."""

    def __init__(self, fatal=(), streams=True):
        self.fatal, self.streams, self.log = list(fatal), streams, []

    def measure_batch(self, batch):
        answers = super().measure_batch(batch)
        return answers if self.streams else list(answers)

    def measure(self, experiment):
        (number,) = experiment.points
        self.log.append(number)
        if number in self.fatal:
            self.fatal.remove(number)
            raise IonLostError("the camera sees no ion.")
        return Counts((number,), float(len(self.log)))

    def park(self, waveform):
        self.log.append(f"glide {(waveform.codes.idle - ROW).max()}")

    def reload(self, waveform):
        self.log.append(f"reload {(waveform.codes.idle - ROW).max()}")


def away(connection, *offsets):
    connection.approach = [ROW + offset for offset in offsets]
    return connection.here


def test_measurements_share_round_trips_and_keep_their_own_results_and_times():
    connection = connected(Echo())
    site = connection.here
    inner = together([timed(echo(site, 4)), timed(echo(site))])
    found = connection.run(together([timed(echo(site, 1, 2, 3)), inner]))
    assert found == [([1, 2, 3], 4.0), [([4], 2.0), ([], 0.0)]]
    assert (connection.round_trips, connection.spent) == (3, 400)


def test_the_ions_are_led_through_every_waypoint_between_the_experiments_of_a_batch():
    connection = connected(lab := Echo())
    sites = away(connection, 1, 2), away(connection, 1, 3), away(connection)
    connection.run(together(echo(site, 10 + n) for n, site in enumerate(sites)))
    out, across, home = ["glide 1", "glide 2"], ["glide 2", "glide 3"], ["glide 3", "glide 1"]
    assert lab.log == [*out, 10, *across, 11, *home, 12]
    assert connection.round_trips == 1


def test_a_lost_ion_is_reloaded_at_home_and_led_out_again():
    connection = connected(lab := Echo(fatal=[12]))
    sites = away(connection), away(connection, 1), away(connection, 1), away(connection, 1)
    found = connection.run(together(echo(site, 10 + n) for n, site in enumerate(sites)))
    assert found == [[10], [11], [12], [13]]
    assert lab.log == [10, "glide 1", 11, 12, "reload 0", "glide 1", 12, 13]
    assert (connection.reloads, connection.spent) == (1, 400)


@pytest.mark.parametrize("streams", [True, False])
def test_a_measurement_that_loses_the_ion_again_is_told_so_and_the_others_go_on(streams):
    def careful(site):
        try:
            return (yield from echo(site, 50))
        except RepeatedLossError:
            return (yield from echo(site, 51))

    connection = connected(lab := Echo(fatal=[50] * 100, streams=streams))
    others = [echo(connection.here, n) for n in range(20)]
    found = connection.run(together([*others[:13], timed(careful(connection.here)), *others[13:]]))
    assert found.pop(13)[0] == [51]
    assert found == [[n] for n in range(20)]
    assert lab.log.count(50) == connection.reloads <= (2 if streams else 7)


def test_an_experiment_that_always_loses_the_ion_is_named():
    connection = connected(Echo(fatal=[7] * 100))
    with pytest.raises(DeviceError, match=r"Position experiment on ion 0 .* twice in a row"):
        connection.run(echo(connection.here, 7))


def test_a_lab_that_cannot_reload_says_how_to_go_on():
    class Plain(Echo):
        reload = Lab.reload

    connection = connected(lab := Plain(fatal=[7]))
    with pytest.raises(DeviceError, match=r"sees no ion.*Plain has no `reload`.*repeat the run"):
        connection.run(echo(connection.here, 7))
    assert lab.log == [7, "glide 0"]


@pytest.mark.parametrize("says_where", [True, False])
def test_after_a_broken_batch_the_ions_go_home_only_from_a_known_place(says_where):
    class Breaking(Echo):
        def measure(self, experiment):
            self.idling = self.idling if says_where else None
            raise KeyboardInterrupt

    connection = connected(lab := Breaking())
    with pytest.raises(KeyboardInterrupt):
        connection.run(together([echo(away(connection, 1, 2), 5), echo(away(connection), 6)]))
    connection.park(ROW)
    assert lab.log[2:] == (["glide 2", "glide 1", "glide 0"] if says_where else [])


@pytest.mark.parametrize(("answers", "message"), [(0, "with None"), (2, "none for a Glide")])
def test_a_batch_needs_as_many_answers_as_it_has_experiments(answers, message):
    class Miscounting(Echo):
        def measure_batch(self, batch):
            assert isinstance(batch[0], Glide)
            return [Counts((1,), 0.0)] * answers

    connection = connected(Miscounting())
    with pytest.raises(DeviceError, match=message):
        connection.run(echo(away(connection, 1), 1))


def test_a_ladder_of_fringes_counts_the_turns_of_its_longest():
    rng, waits = np.random.default_rng(0), 1e-2 / 3.0 ** np.arange(6, -1, -1)
    shots, sigma = [14] * 6 + [100], 0.6 / (2 * np.pi * waits[0])
    pulls = []
    for detuning in rng.normal(0, sigma, 150):
        phases = np.subtract.outer(2 * np.pi * detuning * waits, QUADRATURES)
        chances = (1 + 0.96 * np.exp(-waits[:, None] / 2e-2) * np.cos(phases)) / 2
        each = np.array(shots)[:, None]
        found = fit_fringes(waits, rng.binomial(each, chances) / each, shots, sigma)
        pulls.append((found.value - detuning) / found.sigma)
    assert np.abs(pulls).max() < 5
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_a_position_that_is_known_takes_one_round_trip_and_a_wrong_guess_does_no_harm():
    connection = connected(PracticeLab(PERFECT, ONE))
    connection.run(measure.position(connection.here, ROW, 0, 2000))
    for guess_um, round_trips in ((0.4, 1), (9.0, 3)):
        connection.round_trips, guess = 0, Estimate(guess_um * 1e-6, 0.3e-6)
        found = connection.run(measure.position(connection.here, ROW, 0, 2000, guess))
        assert connection.round_trips == round_trips
        assert abs(found.value) < 4 * found.sigma < 0.3e-6


class SlowPulses(PracticeLab):
    shortest_fringe = 150e-6

    def measure(self, experiment):
        assert not isinstance(experiment, Ramsey) or experiment.waveform.duration > 149e-6
        return super().measure(experiment)


class Basic(PracticeLab):
    supported_experiments = (Resonance,)

    def measure(self, experiment):
        assert isinstance(experiment, Resonance)
        return super().measure(experiment)


@pytest.mark.parametrize("lab", [SlowPulses, Basic])
def test_resonance_scans_stand_in_for_fringes_that_a_lab_cannot_take(lab):
    connection = connected(lab(PERFECT, ONE))
    offsets = np.random.default_rng(0).normal(0, 5e3, 80)
    ladders = (
        measure.frequency(connection.here, ROW, 0, Estimate(2.8e6 + off, 5e3), 1500)
        for off in offsets
    )
    values, sigmas = np.transpose(connection.run(together(ladders)))
    assert sigmas.max() < 3
    assert 0.7 < np.sqrt(np.mean(((values - 2.8e6) / sigmas) ** 2)) < 1.3
    assert connection.spent <= 80 * 1500


def test_a_lab_without_resonance_scans_is_refused_before_any_shot():
    lab = Echo()
    lab.supported_experiments = {"Resonance"}
    with pytest.raises(InputError, match="supported_experiments does not list Resonance"):
        calibrate(ONE, Setup(), lab)
    assert not lab.log


def test_a_run_goes_on_through_collisions_that_take_its_ion(tmp_path):
    class PoorVacuum(PracticeLab):
        experiments = 0

        def measure(self, experiment):
            self.experiments += 1
            if self.experiments % 50 == 1:
                raise IonLostError("the camera sees no ion.")
            return super().measure(experiment)

    program = Program(ions=ONE.ions, steps=[{"gate": "wait", "duration_us": 100}])
    setup = Setup(practice={"seed": 2})
    lab = PoorVacuum(setup, program)
    table = calibrate(program, setup, lab, shots=25_000)
    assert lab.reloads >= 3
    assert table.shots <= 25_000
    table.save(tmp_path / "table.json")
    report = dry_run(program, setup.model_copy(update={"calibration": tmp_path / "table.json"}))
    assert report.infidelity < 1e-4


def test_a_resumed_run_repeats_one_fit_and_gives_the_same_table(
    calibrated, hom, watched, tmp_path, monkeypatch
):
    """The journal is cut in the middle of a batch of its last stage."""
    lines = calibrated.journal.read_text().splitlines(keepends=True)
    (tmp_path / "journal").write_text("".join(lines[:-4]))
    fits, given = [], Posterior.given
    monkeypatch.setattr(Posterior, "given", lambda *all: fits.append(1) or given(*all))
    setup = calibrated.setup.model_copy(update={"calibration": None})
    lab = watched(setup, hom)
    table = calibrate(hom, setup, lab, shots=calibrated.shots, journal=tmp_path / "journal")
    assert len(lab.experiments) == sum("hits" in json.loads(line) for line in lines[-4:]) > 0
    assert len(fits) <= 2
    assert table.model == calibrated.table.model


@pytest.mark.parametrize("version", [1, 2])
def test_the_counts_of_every_version_of_a_journal_can_be_read(version):
    path = SAMPLES / f"calibration_v{version}.journal"
    stored = [json.loads(line) for line in path.read_text().splitlines()[1:]]
    assert stored
    assert [one["hits"] for one in read_counts(path)] == [one["hits"] for one in stored]
    assert read_counts(path)[0]["kind"] == "Position"


def test_resonance_scans_alone_calibrate_a_gate_and_the_table_says_what_is_missing(hom, tmp_path):
    setup = Setup(practice={"seed": 1})
    lab = Basic(setup, hom)
    table = calibrate(hom, setup, lab)
    missing = [text.split()[4] for text in table.warnings if text.startswith("the lab has no")]
    assert missing == ["Ramsey", "Position", "Micromotion", "Exchange"]
    table.save(tmp_path / "table.json")
    report = dry_run(hom, setup.model_copy(update={"calibration": tmp_path / "table.json"}))
    assert report.infidelity < 1e-4


class Counting(PracticeLab):
    batches = 0

    def measure_batch(self, batch):
        self.batches += 1
        return super().measure_batch(batch)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "setup", "most"),
    [("hom.toml", "practice.toml", 30), ("hom_optimised.toml", "cryogenic.toml", 100)],
)
def test_a_gate_takes_few_round_trips(program, setup, most):
    program, setup = Program.load(EXAMPLES / program), Setup.load(EXAMPLES / setup)
    setup = setup.model_copy(update={"practice": Practice(seed=1)})
    calibrate(program, setup, lab := Counting(setup, program))
    assert lab.batches <= most


@pytest.mark.slow
def test_a_travelling_ion_that_is_lost_now_and_then_is_still_calibrated(tmp_path):
    class PoorVacuum(PracticeLab):
        collisions = np.random.default_rng(0)

        def measure(self, experiment):
            if self.collisions.random() < 0.02:
                raise IonLostError("the camera sees no ion.")
            return super().measure(experiment)

    step = {"gate": "move", "ions": [0], "z_um": 60, "duration_us": 8}
    program, setup = Program(ions=ONE.ions, steps=[step]), Setup(practice={"seed": 1})
    lab = PoorVacuum(setup, program)
    calibrate(program, setup, lab).save(tmp_path / "table.json")
    report = dry_run(program, setup.model_copy(update={"calibration": tmp_path / "table.json"}))
    assert lab.reloads >= 3
    assert sum(abs(mode.added_quanta) for mode in report.modes) < 0.05
