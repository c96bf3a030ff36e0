"""The ``fit`` function."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...foundation.arguments import whole_number
from ...processes.observations import NotDefiniteError, require_definite
from .interface import Data, data_of, method_of, observed_process_of, require_model, score_of
from .learned import learned_by
from .modes import training
from .optimizers import OPTIMIZERS
from .optimizers.base import SAME_OPTIMUM
from .result import FitResult, result_of
from .search import Options, search
from .starts import Starts
from .survey import Survey, survey


def fit(
    model: Any,
    *,
    optimizer: str = "lbfgs",
    restarts: int | None = None,
    seed: int = 0,
    max_iter: int | None = None,
    progress: bool | None = None,
) -> FitResult:
    r"""Learn a model's parameters, and leave the best ones in it.

    $$\hat\theta = \arg\max_\theta \; \log p(y \mid \theta) + \sum \log \text{priors}(\theta)$$

    Parameters that you did not give start from the scale of the data, and periods from peaks of the periodogram. Fixed
    parameters stay as they are. Series of a batch that share no learned parameter are fitted each on its own, as they
    would be alone. After an error or Ctrl-C the model holds the best parameters so far.

    Args:
        model: A `StructuralGP`, a `MultitaskStructuralGP`, a `LatentGP`, or any `ExactGP` that holds training data. It
            keeps its mode, dtype and device.
        optimizer: `"lbfgs"`, which works in float64 meanwhile, or `"adam"`, which suits a network with dropout.
        restarts: The number of starting points, the first included. By default there are 6 if a period, ARMA
            coefficients or a trend's initial slope variance are learned. Otherwise there are up to 4, until two end at
            the best optimum.
        seed: Of the random starting points. torch's global generator is left as it was.
        max_iter: The most steps from one start, each of which evaluates the likelihood and its gradient once. By
            default it is 500 for L-BFGS and 2,000 for Adam.
        progress: Whether to show a progress bar. By default one appears after three seconds, in a terminal or a
            notebook.

    Returns:
        The estimates, and how well they fit. If `converged` is False there is also a warning.

    Raises:
        ValueError: If there are too few observations to learn from, or the model has no likelihood at any start.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        model = sts.StructuralGP(years, flow, sts.LocalLevelKernel(), diffuse=True)
        result = sts.fit(model)
        print(result.summary(standard_errors=True))
        ```
    """
    require_model(model)
    options = _checked(optimizer, restarts, max_iter, progress)
    with training(model, double=optimizer == "lbfgs", seed=seed):
        with torch.no_grad():
            data = data_of(model)
        _require_observations(data)
        surveyed, converged = _learn(model, data, options, seed)
        with torch.no_grad():
            log_likelihood = score_of(model).log_likelihood.double().cpu()
        observations = data.observations.double().cpu().expand(surveyed.batch)
        _require_some_likelihood(model, log_likelihood)
    converged = converged & _is_confirmed(surveyed, log_likelihood)
    _warn(surveyed, converged, observations)
    return result_of(model, surveyed, log_likelihood, converged, observations)


def _checked(optimizer: str, restarts: int | None, max_iter: int | None, progress: bool | None) -> Options:
    if optimizer not in OPTIMIZERS:
        raise ValueError(f"optimizer={optimizer!r} is not known; use 'lbfgs' or 'adam'.")
    if restarts is not None:
        restarts = max(1, whole_number(restarts, "restarts", 0))
    if max_iter is not None:
        max_iter = whole_number(max_iter, "max_iter", 1)
    return Options(optimizer, restarts, max_iter, progress)


def _learn(model: Any, data: Data, options: Options, seed: int) -> tuple[Survey, Tensor]:
    """Leave the best parameters in the model, or its own if none could be scored. Say which series converged."""
    learned = learned_by(model, data)
    originals = {each.parameter: each.parameter.detach().clone() for each in learned}
    starts = Starts(learned, seed)
    loss = None
    try:
        surveyed = survey(model, starts.first, concentrate=options.optimizer == "lbfgs")
        converged = np.ones(surveyed.space.problems, bool)
        if surveyed.space.learned:
            _require_enough(data, surveyed)
            loss = surveyed.loss
            converged = search(loss, starts, options)
    finally:
        for parameter, value in originals.items():
            parameter.data.copy_(value)
        if loss is not None and np.isfinite(loss.lowest).any():
            loss.move_to_best()
    if loss is not None and np.isinf(loss.lowest).all():
        _explain_failure(model)
    return surveyed, _of_each_series(converged, surveyed.batch)


def _is_confirmed(surveyed: Survey, log_likelihood: Tensor) -> Tensor:
    """Whether the model really has the best loss. With a common factor solved for, that was only worked out."""
    loss = surveyed.loss
    reached = -surveyed.space.flatten([log_likelihood]).sum(1)
    falls_short = loss.concentrated & (reached > loss.lowest + SAME_OPTIMUM)
    return log_likelihood.isfinite() & ~_of_each_series(falls_short, surveyed.batch)


def _of_each_series(of_problems: np.ndarray, batch: torch.Size) -> Tensor:
    return torch.from_numpy(of_problems).expand(batch.numel()).reshape(batch)


def _require_observations(data: Data) -> None:
    if not data.observations.any():
        raise ValueError("train_y has only missing values (NaN), so there is nothing to fit. Give some observations.")
    if data.y.isinf().any():
        raise ValueError("train_y has infinite values. Use NaN to mark a value as missing.")


def _require_enough(data: Data, surveyed: Survey) -> None:
    observations = data.observations.cpu()
    if (observations <= surveyed.rank).all():
        raise ValueError(
            f"Too few observations: with diffuse=True, the {int(observations.max())} in train_y only determine the "
            "flat initial states, and say nothing of the parameters. Add observations, drop components, or use "
            "diffuse=False."
        )


def _explain_failure(model: Any) -> None:
    """No start had both a loss and a gradient."""
    with torch.no_grad():
        _require_some_likelihood(model, score_of(model).log_likelihood)
    raise NotDefiniteError(
        "A prior, or the gradient of the likelihood, is NaN or infinite at every start. Look for a square root or a "
        "logarithm of zero in the model's own code, and give each prior a value inside its support."
    )


def _require_some_likelihood(model: Any, log_likelihood: Tensor) -> None:
    """If no series has one, raise the error that says why."""
    if log_likelihood.isfinite().any():
        return
    with torch.no_grad():
        observed = None if method_of(model, "fit_score") else observed_process_of(model)
    if observed is not None:
        observed.observations.require_finite()
        require_definite(log_likelihood * torch.nan)
    raise NotDefiniteError(
        "The model's log-likelihood is NaN or infinite at every start. Check its mean, its kernel and its fixed "
        "parameters for NaN, and give it noise above zero."
    )


def _warn(surveyed: Survey, converged: Tensor, observations: Tensor) -> None:
    messages = []
    several = surveyed.space.problems > 1
    if not converged.all():
        which = f" for {int((~converged).sum())} of {converged.numel()} series" if several else ""
        messages.append(
            f"fit has not converged{which}; the model holds the best parameters found. Raise max_iter or restarts, "
            "or simplify the model."
        )
    too_short = int((observations <= surveyed.rank).sum())
    if several and too_short:
        messages.append(f"{too_short} series have too few observations to determine their parameters.")
    for each in surveyed.space.learned:
        complaint = each.coordinate.complaint and each.coordinate.complaint(each.parameter.detach().double())
        if complaint:
            messages.append(f"{each.name} {complaint}")
    for message in messages:
        warnings.warn(message, stacklevel=3)
