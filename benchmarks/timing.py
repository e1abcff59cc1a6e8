"""Warm timing, shared by the benchmarks."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

Calls = dict[str, Callable[[], Any]]


class Job(NamedTuple):
    """Each call gives x, or None if it solves another problem."""

    ours: Callable[[], Any]
    peers: Calls
    exact: Any  # for the first chains
    allowed: float = 1e-9  # our relative error
    slow_peers: Calls = {}  # noqa: RUF012
    shares: dict[str, float] = {}  # noqa: RUF012  # a peer that solves only a part has its time scaled up


def _wait_until_idle() -> None:
    """The last contender's threads spin for a while: those of OpenBLAS for over 0.1 s."""
    for _ in range(50):
        before = time.process_time()
        time.sleep(0.02)
        if time.process_time() - before < 0.002:
            return


def race(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, tuple[float, Any]]:
    """Each call's best time and its answer. They take turns, so a slow spell meets them all."""
    results = {name: (float("inf"), call()) for name, call in calls.items()}
    for _ in range(repeats):
        for name, call in calls.items():
            _wait_until_idle()
            start = time.perf_counter()
            answer = call()
            results[name] = min(results[name][0], time.perf_counter() - start), answer
    return results


def timed(call: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    return race({"": call}, repeats)[""]
