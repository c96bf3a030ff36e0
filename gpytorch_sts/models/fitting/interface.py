"""All that ``fit`` asks of a model.

Any ``ExactGP`` serves as it is. Another model is a ``gpytorch.Module`` with these two methods, and an ``ExactGP`` may
define either:

- ``fit_data() -> Data``
- ``fit_score() -> Score``

An ``ExactGP`` that only has a term to add to its score may define ``fit_adjustment() -> Tensor | None``.

Any module inside a model may also declare ``Parameter``s, which carry their starting rules, and may define:

- ``fit_rule(attribute) -> Rule | None``, for a raw parameter that is no ``Parameter``.
- ``fit_scales(scales, child) -> Scales``, to say which series each of its children starts from.
- ``fit_holds() -> list[Tensor]``: raw parameters inside it that stay as they are, because others can do their work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpytorch.models import ExactGP
from torch import Tensor

from ...foundation.tensors import has_nan
from ...operators.distributions import covariance_of, observe
from ...operators.exact import DenseOperator
from ...processes.density import Density
from ...processes.observed import ObservedProcess
from ...processes.process import Process

Series = tuple[Tensor, ...]
"""Some series of a batch, as an index for each of its dimensions."""


class Data(NamedTuple):
    """What the starting values are worked out from."""

    x: Tensor
    """``(*batch, N, D)``: the inputs as the kernel sees them."""
    y: Tensor
    """``(*batch, N)`` or ``(*batch, N, T)``: a rough value of the signal at each observation, and NaN elsewhere."""
    process: Process | None = None
    """The kernel's, if it has one. It says which columns are the time and the regressors."""
    several_outputs: bool = False

    @property
    def times(self) -> Tensor:
        return self.x[..., 0] if self.process is None else self.process.times(self.x)

    @property
    def observations(self) -> Tensor:
        """The number of observations of each series."""
        return (~self.y.isnan()).sum((-2, -1) if self.several_outputs else -1)


class Score(NamedTuple):
    """How well the present parameters fit, ``(*batch,)``.

    Where they cannot be scored, the log-likelihood is NaN for that series, or the model raises a ``ValueError``.
    """

    log_likelihood: Tensor
    """Differentiable, and without priors."""
    rank: Tensor | float = 0.0
    """The number of flat initial states that the data determine."""
    adjustment: Tensor | None = None
    """A term that is maximised along with the log-likelihood, but is not reported."""
    density: Density | None = None
    """The terms of the log-likelihood, if it is just this Gaussian density."""


def method_of(module: Any, name: str) -> Callable[..., Any] | None:
    """One of the optional methods. Its class must define it: a wrapped kernel answers for the one inside, too."""
    return getattr(module, name) if hasattr(type(module), name) else None


def require_model(model: Any) -> None:
    """Refuse what ``fit`` cannot train."""
    holds_data = isinstance(model, ExactGP) and (method_of(model, "observed_process") or model.train_inputs is not None)
    if not (holds_data or method_of(model, "fit_score")):
        raise TypeError(
            "model must be a StructuralGP, a LatentGP, or another gpytorch.models.ExactGP that holds training data."
        )


def data_of(model: Any) -> Data:
    """The model's own ``fit_data``, or else that of an ``ExactGP``."""
    fit_data = method_of(model, "fit_data")
    return fit_data() if fit_data else _gaussian_data(model)


def score_of(model: Any, series: Series | None = None) -> Score:
    """The model's own ``fit_score``, or else that of an ``ExactGP``: of all series, or of some."""
    fit_score = method_of(model, "fit_score")
    return _selected(fit_score(), series) if fit_score else gaussian_score(model, series)


def gaussian_score(model: ExactGP, series: Series | None = None) -> Score:
    """Of an ``ExactGP``. In state-space form, series that are not asked for cost nothing."""
    observed = observed_process_of(model)
    if observed is None:
        return _selected(Score(_dense_log_likelihood(model)), series)
    density = (observed if series is None else observed.select(*series)).density()
    fit_adjustment = method_of(model, "fit_adjustment")
    adjustment = fit_adjustment() if fit_adjustment else None
    if adjustment is None:
        return Score(density.log_likelihood, density.rank, density=density)
    return Score(density.log_likelihood, density.rank, adjustment.expand(observed.batch_shape)[series or ...])


def observed_process_of(model: ExactGP) -> ObservedProcess | None:
    """What lies behind an ``ExactGP``, if it is in state-space form."""
    observed_process = method_of(model, "observed_process")
    return observed_process() if observed_process else observe(_marginal(model), model.train_targets)


def _marginal(model: ExactGP) -> Any:
    return model.likelihood(model(*model.train_inputs), *model.train_inputs)


def _dense_log_likelihood(model: ExactGP) -> Tensor:
    marginal = _marginal(model)
    y = model.train_targets
    if covariance_of(marginal) is None and len(marginal.event_shape) == 1 and has_nan(y):
        # GPyTorch's own density knows no missing values.
        return DenseOperator(marginal.covariance_matrix.double(), cause=None).log_prob(y, marginal.loc)
    return marginal.log_prob(y)


def _gaussian_data(model: ExactGP) -> Data:
    observed = observed_process_of(model)
    if observed is None:
        return Data(model.train_inputs[0], model.train_targets, None, len(_marginal(model).event_shape) == 2)
    x = observed.observations.x
    inputs = model.train_inputs[0].shape[-2]
    if x.shape[-2] == model.train_targets.shape[-1] == inputs:
        return Data(x, model.train_targets, observed.process)
    y = model.train_targets
    return Data(x[..., :: x.shape[-2] // inputs, :], y, observed.process, several_outputs=True)


def _selected(score: Score, series: Series | None) -> Score:
    if series is None:
        return score
    batch = score.log_likelihood.shape
    terms = score.log_likelihood, score.rank, score.adjustment
    selected: list[Any] = [term.expand(batch)[series] if isinstance(term, Tensor) else term for term in terms]
    return Score(*selected)
