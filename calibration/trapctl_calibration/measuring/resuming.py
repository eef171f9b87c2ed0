"""Starting a session, taking up its journal, and leaving the ions safe however it ends."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from trapctl import Setup, TrapctlError
from trapctl_calibration.files.journal import Journal, set_aside_version_1
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.measuring.capabilities import check_lab
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_calibration.measuring.session import CalibrationSession


@contextmanager
def open_session(
    connection: LabConnection, prior: Posterior, setup: Setup, journal: str | Path | None
) -> Iterator[CalibrationSession]:
    """Start a session that takes up its `journal`. However it ends, the ions idle at home."""
    check_lab(connection.lab)
    if journal is not None:
        set_aside_version_1(Path(journal))
        connection.journal = Journal(Path(journal), _run_digest(connection, prior, setup))
        if connection.journal.last_time is not None:
            connection.lab.resume(connection.journal.last_time)
    session = CalibrationSession(connection, prior)
    try:
        yield session
    finally:
        # Before the first fit, the voltages that are on are safer than the model's.
        if session.posterior.readings:
            with suppress(TrapctlError):
                session.go(session.home)
                connection.park(session.row_for(session.memory))


def _run_digest(connection: LabConnection, prior: Posterior, setup: Setup) -> str:
    """A digest of what a run was asked to do, by which a journal is known to be its own.

    Keys at their defaults are left out, so that the digest stays when a format gains a key.
    """
    tables = {"confinement", "stray", "practice"}
    request = [
        connection.program.model_dump(mode="json", exclude_defaults=True),
        [step.gate for step in connection.program.steps],
        setup.model_dump(mode="json", exclude_defaults=True, include=tables),
        setup.fingerprint,
        type(connection.lab).__name__,
        connection.budget,
        prior.unknowns.widths,
    ]
    return hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()[:16]
