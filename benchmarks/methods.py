"""The cost of a step and of a solve on the paper's matrix A1, on one thread."""

import functools

import kaczmarz
from threadpoolctl import threadpool_limits
from timing import timed

import gpukacz

PEER_STEPS = 5000


def main() -> None:
    with threadpool_limits(1):
        A, b, _ = gpukacz.problems.gaussian(500, 400)
        peer = functools.partial(kaczmarz.SVRandom.solve, A, b, tol=None, maxiter=PEER_STEPS)
        peer_step = timed(peer, 5)[0] / PEER_STEPS
        print(f"kaczmarz-algorithms: {1e9 * peer_step:.0f} ns a step")
        for method in ("rk", "sag-rk", "sag-rk2", "gk"):
            call = functools.partial(
                gpukacz.solve, A, b, method=method, backend="cpu", threads=1, on_failure="raise"
            )
            seconds, result = timed(call, 5)
            step = seconds / result.steps
            print(
                f"{method}: {1e3 * seconds:.1f} ms, {result.sweeps:.0f} sweeps, "
                f"{1e9 * step:.0f} ns a step, {peer_step / step:.0f} times the peer's step rate"
            )


if __name__ == "__main__":
    main()
