"""All that a user could have stored, built through the public API alone, and what its methods answer.

`python -m tests.saving.specimens FOLDER` writes them with whichever version of the package is first on the path.
Pickles name the classes of this module, so those must keep their names.
"""

import io
import lzma
import pickle
import sys
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts

TIMES = torch.arange(40.0, dtype=torch.float64)
X = torch.stack([TIMES, TIMES.sin(), (TIMES / 3).cos()], -1)
Y = 10 + TIMES / 8 + (TIMES * torch.pi / 2).sin() + X[:, 1] + (TIMES**2).sin() / 2 + (TIMES**3).cos().cumsum(0) / 2
Y[7] = torch.nan
PANEL = torch.stack([Y, 2 * Y.roll(3) + (TIMES**2).cos(), (TIMES**3).sin() - Y.roll(-1)], -1)
COUNTS = (PANEL.abs() / 3 + 2 * (TIMES[:, None] ** 2).sin()).round().clamp_min(0)
PAST = 34


class FadingShock(sts.StateSpaceKernel):
    """A user's own component, with a setting and a buffer."""

    label, origin = "shock", 0.0
    variance = sts.Variance("spread")
    decay = sts.Parameter("rate")

    def __init__(self, boost=1.0, **kwargs):
        super().__init__(**kwargs)
        self.boost = boost
        self.register_buffer("gain", torch.tensor(2.0))

    def covariance(self, p, s, t):
        return self.boost * self.gain * p.variance * torch.exp(-p.decay * (s + t))

    def blocks(self, p, gap, start):
        initial = self.boost * self.gain * p.variance
        return [sts.Block([[torch.exp(-p.decay * gap)]], [[0]], [[initial]], [1])]


class NamedSeason(sts.SeasonalKernel):
    """A user's subclass of one of the package's kernels."""

    label = "quarters"


class UserGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def every_kernel():
    matern = stock.MaternKernel(1.5, active_dims=[0])
    periodic = stock.PeriodicKernel(active_dims=[0]).initialize(period_length=5.3, lengthscale=4.0)
    return sum(
        [
            sts.LocalLevelKernel(level_variance_prior=gpytorch.priors.GammaPrior(2.0, 1.0)),
            sts.LinearTrendKernel(initial_slope_variance=0, origin=-1),
            sts.SmoothTrendKernel(slope_variance=0.01, step=1).fix("slope_variance"),
            sts.LocalLinearTrendKernel(slope_variance=0.01, knots=[3.5, 20.0]),
            sts.DampedTrendKernel(level_variance_constraint=gpytorch.constraints.Interval(0.1, 3)),
            sts.CycleKernel(7.0),
            sts.CycleKernel(9.0, damping=0.9, name="business"),
            sts.SeasonalKernel(6.5, 2),
            sts.DummySeasonalKernel(3),
            sts.RegressionKernel(active_dims=[1, 2]),
            sts.DynamicRegressionKernel(drift_variance=0.1),
            sts.ARMAKernel(ar=[0.5, -0.2], ma=[0.3]),
            sts.CARMAKernel(ar=[1.5, 4.0, 2.0], ma=[0.9]),
            sts.ExponentialKernel() * sts.CycleKernel(4.4),
            sts.DampedCosineKernel(period=3.3, phase=0.1),
            FadingShock(1.5, decay=0.2),
            NamedSeason(4),
            sts.as_state_space(stock.ScaleKernel(matern * periodic), tolerance=1e-12),
            stock.ScaleKernel(stock.CosineKernel(active_dims=[0])),
            stock.LinearKernel() + stock.ConstantKernel(),
        ]
    )


def scaled_matern():
    return stock.ScaleKernel(stock.MaternKernel(1.5, active_dims=[0]))


def structural(kernel, **options):
    return sts.StructuralGP(X[:PAST], Y[:PAST], kernel, **options)


def with_initial_state():
    kernel = sts.LocalLinearTrendKernel()
    return structural(kernel, mean=sts.InitialStateMean(kernel, [9.0, 0.1]))


def appended():
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(1 + TIMES[:30] / 30)
    model = sts.StructuralGP(X[:30], Y[:30], sts.LocalLevelKernel(), likelihood=likelihood, diffuse=True)
    return model.append(X[30:32], Y[30:32], noise=[0.5, 0.6]).append(X[32:PAST], Y[32:PAST], noise=[0.7, 0.8])


def batch():
    kernel = sts.LocalLevelKernel(batch_shape=[2])
    return sts.StructuralGP(X[:PAST], torch.stack([Y, 3 * Y.flip(0)])[:, :PAST], kernel, diffuse=True)


def user_model(kernel):
    return UserGP(X[:PAST], Y[:PAST].nan_to_num(11.0), kernel)


def latent(likelihood, y=COUNTS[:, 0], kernel=None, **options):
    kernel = kernel or sts.LocalLevelKernel(level_variance=0.05)
    return sts.LatentGP(X[:PAST], y[:PAST], kernel, likelihood, **options)


def counts():
    likelihood = sts.NegativeBinomialLikelihood(dispersion_prior=gpytorch.priors.LogNormalPrior(2.0, 0.5))
    return latent(likelihood, diffuse=True, exposure=1 + TIMES[:PAST] / 30)


def several_counts():
    kernel = sts.SharedKernel(sts.LocalLevelKernel(level_variance=0.05), 3)
    return latent(sts.PoissonLikelihood(), COUNTS, kernel, mean=gpytorch.means.ConstantMean())


def outputs(kernel, **options):
    return sts.MultitaskStructuralGP(X[:PAST], PANEL[:PAST], kernel, **options)


def every_kernel_of_outputs():
    positive = gpytorch.priors.GammaPrior(2.0, 1.0)
    kernels = [
        sts.CorrelatedKernel(sts.LocalLevelKernel(), 3, rank=2),
        sts.CorrelatedKernel(sts.RegressionKernel(active_dims=[1]), 3, tasks=[2, 0], rank=0, covariance_prior=positive),
        sts.CorrelatedKernel(sts.ExponentialKernel(), 3, covariance=stock.RBFKernel(), locations=[0.0, 0.7, 2.0]),
        sts.SharedKernel(sts.ARMAKernel(ar=[0.5]), 3, loadings=[1.0, 0.0, -2.0]),
    ]
    return outputs(sum(kernels), mean=gpytorch.means.ConstantMean())


def correlated_levels():
    return outputs(sts.CorrelatedKernel(sts.LocalLevelKernel(), 3), diffuse=True)


MODELS = {
    "every kernel": lambda: structural(every_kernel()),
    "diffuse": lambda: structural(sts.LocalLinearTrendKernel() + NamedSeason(4), diffuse=True),
    "stock kernel": lambda: structural(scaled_matern()),
    "dense kernel": lambda: structural(sts.LocalLevelKernel() + stock.RBFKernel()),
    "initial state": with_initial_state,
    "appended": appended,
    "batch": batch,
    "float32": lambda: sts.StructuralGP(X[:PAST].float(), Y[:PAST].float(), sts.DampedTrendKernel()),
    "stock model": lambda: user_model(every_kernel()),
    "stock model, wrapped": lambda: user_model(sts.as_state_space(scaled_matern())),
    "stock model, scaled": lambda: user_model(stock.ScaleKernel(sts.LocalLevelKernel())),
    "counts": counts,
    "proportions": lambda: latent(sts.BinomialLikelihood(), trials=12, method="laplace"),
    "amounts": lambda: latent(sts.GammaLikelihood(20.0).fix("shape"), Y, diffuse=True),
    "outliers": lambda: latent(gpytorch.likelihoods.StudentTLikelihood(), Y, diffuse=True),
    "several counts": several_counts,
    "outputs": correlated_levels,
    "every kernel of outputs": every_kernel_of_outputs,
}


def fitted_in_float32():
    return sts.fit(sts.StructuralGP(X[:PAST].float(), Y[:PAST].float(), sts.LocalLevelKernel(), diffuse=True))


FITS = {
    "diffuse": lambda: sts.fit(structural(sts.LocalLevelKernel() + NamedSeason(4), diffuse=True)),
    "batch": lambda: sts.fit(batch()),
    "float32": fitted_in_float32,
    "stock model": lambda: sts.fit(user_model(sts.as_state_space(scaled_matern()))),
    "counts": lambda: sts.fit(counts(), restarts=1),
    "outputs": lambda: sts.fit(correlated_levels(), restarts=1),
}

QUARTERS = pd.date_range("2001", periods=40, freq="QS")
SALES = pd.Series(Y.numpy(), QUARTERS, name="sales")[:PAST]
PRICES = pd.DataFrame({"price": X[:, 1].numpy()}, QUARTERS)
REGRESSORS = {"regressors": PRICES, "future_regressors": PRICES}
FORECASTS = {
    "automatic": lambda: sts.forecast(SALES, 6, level=80),
    "logged, with regressors": lambda: sts.forecast(SALES, 6, transform="log", **REGRESSORS),
    "given kernel": lambda: sts.forecast(SALES, 6, kernel=sts.LocalLevelKernel() + NamedSeason(4), **REGRESSORS),
    "array": lambda: sts.forecast(Y.numpy(), 3),
    "counts": lambda: sts.forecast(COUNTS[:, 0].numpy(), 3, distribution="poisson"),
}


@torch.no_grad()
def answers_of_model(model):
    x = X[PAST - 3 :].to(model.train_targets.dtype)
    answers = {"learned": torch.tensor([p.requires_grad for p in model.parameters()]).sum()}
    is_ours = isinstance(model, sts.StructuralGP | sts.LatentGP)
    if is_ours:
        answers["log-likelihood"] = model.log_likelihood()
    else:
        model.train()
        answers["log-likelihood"] = model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)
    model.eval()
    for name, times in (("among the data", x), ("ahead", x[4:])):
        posterior = model(times)
        answers |= {f"mean {name}": posterior.mean, f"variance {name}": posterior.variance}
    if isinstance(model, sts.LatentGP):
        answers["expected"] = model.expected(x)
    if is_ours and not any(isinstance(part, stock.RBFKernel) for part in getattr(model.covar_module, "kernels", ())):
        answers |= {f"component {name}": part.mean for name, part in model.decompose(x).items()}
        answers |= {"states": model.states(x).mean, "residuals": model.diagnostics().residuals}
    return {name: value.numpy() for name, value in answers.items()}


def answers_of_fit(result):
    answers = {name: getattr(result, name) for name in ("log_likelihood", "converged", "aic", "bic")}
    answers |= result.parameters
    answers |= {f"error of {name}": error for name, error in result.standard_errors().items()}
    return {name: np.asarray(value, float) for name, value in answers.items()}


def answers_of_forecast(result):
    answers = {
        "frame": result.to_frame(),
        "history": result.history,
        "components": result.decompose(),
        "states": result.states(),
        "filtered states": result.states(filtered=True),
        "coefficients": result.coefficients(),
        "residuals": result.diagnostics().residuals,
    }
    return {name: np.asarray(value, float) for name, value in answers.items()}


def write(folder):
    """Each object is saved after it has been used, so that whatever it keeps between calls is there."""
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    models = {}
    state_dicts = {}
    for name, build in MODELS.items():
        model = build()
        for parameter in model.parameters():
            parameter.data += 0.1 * torch.rand_like(parameter)
        model.eval()(X[-1:].float() if name == "float32" else X[-1:])
        models[name] = pickle.dumps(model), answers_of_model(model)
        state_dicts[name] = model.state_dict()
    fits = {name: (pickle.dumps(result := build()), answers_of_fit(result)) for name, build in FITS.items()}
    forecasts = {
        name: (pickle.dumps(result := build()), answers_of_forecast(result)) for name, build in FORECASTS.items()
    }
    folder.mkdir(exist_ok=True)
    in_torchs_format = io.BytesIO()
    torch.save(state_dicts, in_torchs_format)
    (folder / "state_dicts.pt.xz").write_bytes(lzma.compress(in_torchs_format.getvalue()))
    for name, saved in (("models", models), ("fits", fits), ("forecasts", forecasts)):
        (folder / f"{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(saved)))


def read(path):
    """The bytes of a file that `write` made. Those of the first format are not compressed."""
    return path.read_bytes() if path.exists() else lzma.decompress(Path(f"{path}.xz").read_bytes())


if __name__ == "__main__":
    from tests.saving import specimens  # so that pickles do not name `__main__`

    specimens.write(Path(sys.argv[1]))
