"""Time this package beside its peers, after checking that the answers agree. Needs the `bench` extra."""

import argparse
import platform
from pathlib import Path

import torch
from bench import fits, measure, scaling, steps


def main() -> None:
    others = {
        "m3": lambda: fits.monthly(dummy=False),
        "m3-dummy": lambda: fits.monthly(dummy=True),
        "taylor": fits.taylor,
        "growth": lambda: scaling.growth(arguments.plot),
        "compilation": scaling.compilation,
    }
    names = [*others, *steps.RACES]  # JAX comes last, because a process that has loaded it should not fork
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="the measurements to make")
    parser.add_argument("--plot", type=Path, default=Path("figures/scaling.png"), help="where the log-log plot goes")
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    print(f"{platform.platform()}, {torch.get_num_threads()} threads\n| work | peer | ours | theirs | ratio |")
    for name in arguments.only:
        if name in others:
            others[name]()
        else:
            work, build = steps.RACES[name]
            measure.run(work, build())


if __name__ == "__main__":
    main()
