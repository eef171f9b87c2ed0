"""How compiling and dry-running through the DAC grow with the ions and with the gates."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.result import Row
from trapctl import Program, compile_program, sawtooth
from trapctl_sim import dry_run

_CYCLE = ((0, 1), (5, 6), (1, 2), (4, 5), (2, 3), (6, 7))
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def measure() -> list[Row]:
    rows = []
    for ions in (10, 25, 50, 100):
        steps = [_splitter((k, k + 1), with_previous=k > 0) for k in range(0, ions - 1, 4)]
        work = f"{ions} ions, {11 * ions + 6} electrodes, {len(steps)} parallel beamsplitters"
        rows.append(_row(work, ions, steps, "about 60 s, under 2 GB" if ions == 100 else ""))
    for gates in (100, 300, 1000):
        steps = [_splitter(_CYCLE[k % len(_CYCLE)]) for k in range(gates)]
        work = f"{gates:,} beamsplitters of {len(_CYCLE)} kinds on 8 ions"
        rows.append(_row(work, 8, steps, "linear" if gates == 1000 else ""))
    return rows


def _splitter(ions: tuple[int, int], with_previous: bool = False) -> dict[str, Any]:
    return {"gate": "beamsplitter", "ions": ions, "with_previous": with_previous}


def _row(work: str, ions: int, steps: list[dict[str, Any]], target: str) -> Row:
    """Each run has a fresh process, so that its peak memory is its own."""
    chain = [ion.model_dump() | {"state": {"fock": 1}} for ion in sawtooth(ions).ions()]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return Row(work, pool.submit(_run, {"ion": chain, "step": steps}).result(), target=target)


def _run(keys: dict[str, Any]) -> str:
    start = time.perf_counter()
    waveform = compile_program(Program.from_dict(keys))
    compiled = time.perf_counter()
    report = dry_run(waveform)
    end = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _RSS_UNIT
    return (
        f"{compiled - start:.1f} s to compile, {end - compiled:.1f} s to run, {peak / 1e9:.2f} GB, "
        f"infidelity {report.infidelity:.1e}{'' if report.exact else ' (estimate)'}"
    )
