"""The ``fit`` function."""

import warnings
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor
from tqdm.auto import tqdm

from ...foundation.arguments import whole_number
from ...processes.observations import require_definite
from .objective import Objective, probe, score, training
from .optimizers import OPTIMIZERS, SAME_OPTIMUM
from .result import FitResult
from .scales import Scales
from .starts import Starts


def fit(
    model: ExactGP,
    *,
    optimizer: str = "lbfgs",
    restarts: int | None = None,
    seed: int = 0,
    max_iter: int | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the likelihood times the priors, and leave the best parameters in the model.

    Parameters that were not given start from the scale of the data, and periods from peaks of the periodogram. Fixed
    parameters stay as they are. Series of a batch that share no learned parameter are fitted independently. After an
    error or Ctrl-C the model holds the best parameters so far.

    Args:
        model: any ``ExactGP``. It keeps its mode and dtype; L-BFGS works in float64 meanwhile.
        optimizer: ``"lbfgs"`` or ``"adam"``.
        restarts: the number of starting points, the first included. By default 6 if a period or ARMA
            coefficients are learned, and otherwise up to 4, until two end at the best optimum.
        seed: of the random starting points. torch's global generator is left alone.
        max_iter: the most evaluations for one start: by default 500 for L-BFGS and 2,000 for Adam.
        progress: whether to show a progress bar. By default one appears after three seconds.

    Raises:
        ValueError: if there are too few observations to learn from.
    """
    if not isinstance(model, ExactGP) or model.train_inputs is None:
        raise TypeError("model must be a StructuralGP or another gpytorch.models.ExactGP that holds training data.")
    if optimizer not in OPTIMIZERS:
        raise ValueError(f"optimizer={optimizer!r} is not known; use 'lbfgs' or 'adam'.")
    count = None if restarts is None else max(1, whole_number(restarts, "restarts", 0))
    limit = OPTIMIZERS[optimizer][1] if max_iter is None else whole_number(max_iter, "max_iter", 1)
    with training(model, double=optimizer == "lbfgs"):
        originals = [(parameter, parameter.detach().clone()) for parameter in model.parameters()]
        objective = None
        try:
            starts = _starts(model)
            objective = Objective(model, starts.coordinates, next(starts.points(1, seed)))
            observed, rank = _require_enough(objective)
            starts.coordinates = objective.coordinates
            points = list(starts.points(count or (6 if starts.has_many_optima else 4), seed))
            converged = _search(objective, points, bool(count) or starts.has_many_optima, optimizer, limit, progress)
        finally:
            for parameter, value in originals:
                parameter.data.copy_(value)
            if objective is not None and np.isfinite(objective.lowest).any():
                objective.assign(objective.best)
        with torch.no_grad():
            log_likelihood = score(model).log_likelihood.double().cpu()
    _warn(objective, converged, observed <= rank)

    free = torch.from_numpy(objective.free.sum(1)).double()
    free, done = (
        v.view(objective.batch) if objective.problems > 1 else v[0] for v in (free, torch.from_numpy(converged))
    )
    free = free if objective.problems > 1 else free / objective.batch.numel()  # shared parameters count once in the sum
    criteria = [penalty * (free + rank) - 2 * log_likelihood for penalty in (2, observed.clamp_min(1).log())]
    numbers = [v.expand(objective.batch) if objective.batch else v.item() for v in (log_likelihood, done, *criteria)]
    parameters = {c.name: c.natural() for c in objective.coordinates}
    return FitResult(numbers[0], numbers[1], numbers[2], numbers[3], parameters, objective)


@torch.no_grad()
def _starts(model: ExactGP) -> Starts:
    found, targets = probe(model), model.train_targets
    if found is not None:
        return Starts(model, Scales(found.times, targets), found)
    times = model.train_inputs[0][..., 0]
    return Starts(model, Scales(times, targets if targets.shape[-1] == times.shape[-1] else targets[..., 0]), None)


@torch.no_grad()
def _require_enough(objective: Objective) -> tuple[Tensor, Tensor]:
    """The number of observations of each series, and how many of them a flat prior uses up."""
    seen = ~objective.model.train_targets.isnan()
    observed = seen.sum(-1) if objective.batch else seen.sum()
    observed, rank = observed.double().cpu().expand(objective.batch), objective.rank.cpu().expand(objective.batch)
    if not observed.any():
        raise ValueError("train_y has only missing values (NaN), so there is nothing to fit. Give some observations.")
    if objective.coordinates and (observed <= rank).all():
        raise ValueError(
            f"Too few observations: with diffuse=True, the {int(observed.max())} in train_y only determine the flat "
            "initial states, and say nothing of the parameters. Add observations, drop components, or use "
            "diffuse=False."
        )
    return observed, rank


def _search(
    objective: Objective, points: list[list[Tensor]], try_all: bool, optimizer: str, limit: int, progress: bool | None
) -> np.ndarray:
    """Run from each start, and say for each problem whether a run that reached its best loss converged."""
    if not objective.coordinates:
        return np.ones(objective.problems, bool)
    settled, wanted, errors = np.full(objective.problems, np.inf), np.ones(objective.problems, bool), []
    options: Any = {"disable": progress is False, "delay": 0 if progress else 3, "leave": bool(progress)}
    with tqdm(total=len(points), desc="fit", unit="start", miniters=0, **options) as bar:

        def loss(z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            result = objective(z, active)
            bar.set_postfix_str(f"best loss {objective.lowest.sum():.6g}, {active.sum()} running", refresh=False)
            bar.update(0)
            return result

        for point in points:
            try:
                outcome = OPTIMIZERS[optimizer][0](loss, objective.flatten(point), limit, wanted, settled)
                with np.errstate(invalid="ignore"):
                    wanted &= try_all | ~(np.abs(outcome.loss - settled) < SAME_OPTIMUM)
                settled = np.minimum(settled, np.where(outcome.converged, outcome.loss, np.inf))
            except (RuntimeError, ArithmeticError) as error:
                errors.append(error)
            bar.update()
            if not wanted.any():
                break
    if len(errors) == len(points):
        raise errors[-1]
    if errors:
        warnings.warn(
            f"{len(errors)} of {len(points)} starts of fit failed, the last with {errors[-1]!r}.", stacklevel=3
        )
    if np.isinf(objective.lowest).all():
        require_definite(score(objective.model).log_posterior * torch.nan)
    return np.isfinite(settled) & (settled <= objective.lowest + 1e-4 + 1e-10 * np.abs(objective.lowest))


def _warn(objective: Objective, converged: np.ndarray, too_short: Tensor) -> None:
    if not converged.all():
        which = f" for {(~converged).sum()} of {len(converged)} series" if len(converged) > 1 else ""
        warnings.warn(
            f"fit has not converged{which}; the model holds the best parameters found. Raise max_iter or restarts, "
            "or simplify the model.",
            stacklevel=3,
        )
    if objective.problems > 1 and too_short.any():
        warnings.warn(
            f"{int(too_short.sum())} series have too few observations to determine their parameters.", stacklevel=3
        )
    for c in objective.coordinates:
        if c.kind == "log" and (c.natural() < 1.05 * c.floor).any():
            warnings.warn(
                f"{c.name} stopped at {c.floor:g}, the least that fit tries. Start it lower to go on.", stacklevel=3
            )
        bound = c.constraint.lower_bound if c.kind == "variance" and c.attribute == "raw_noise" else None
        if bound is not None and ((bound > 0.1 * c.usual) & (c.natural() < 1.01 * bound)).any():
            warnings.warn(
                f"{c.name} stopped at its lower bound, {bound.max():.3g}, which is large for these data. "
                "Give the likelihood a lower noise_constraint, or rescale the targets.",
                stacklevel=3,
            )
