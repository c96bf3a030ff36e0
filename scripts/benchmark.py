"""Time this package beside its peers, after checking that the answers agree. Needs the `bench` extra."""

import argparse
import platform
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType

import torch
from bench import counts, fits, jax_peers, measure, outputs, scaling, scan, starting, steps

# A part lists its ``RACES`` against peers, and its other ``MEASUREMENTS``, which print their own rows.
# JAX comes last, because a process that has loaded it should not fork.
PARTS = [fits, starting, steps, outputs, counts, scan, scaling, jax_peers]


def measurements_of(part: ModuleType) -> dict[str, Callable[[], None]]:
    def race(work: str, build: Callable[[], measure.Race]) -> None:
        measure.run(work, build())

    races = {name: partial(race, *entry) for name, entry in getattr(part, "RACES", {}).items()}
    return races | getattr(part, "MEASUREMENTS", {})


def main() -> None:
    measurements = {name: run for part in PARTS for name, run in measurements_of(part).items()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=measurements, default=measurements, help="what to measure")
    parser.add_argument("--plot", type=Path, default=Path("figures/scaling.png"), help="where the log-log plot goes")
    arguments = parser.parse_args()
    measurements["growth"] = partial(scaling.growth, arguments.plot)

    torch.set_default_dtype(torch.float64)
    print(f"{platform.platform()}, {torch.get_num_threads()} threads\n| work | peer | ours | theirs | ratio |")
    start = time.perf_counter()
    for name, run in measurements.items():
        if name in arguments.only:
            run()
    print(f"The benchmark took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
