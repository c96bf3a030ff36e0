"""Fully Bayesian parameters, against a posterior computed on a grid."""

import gpytorch
import numpy as np
import pyro
import pytest
import scipy.stats
import torch
from gpytorch import kernels as stock
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior, UniformPrior
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide

import gpytorch_sts as sts
from tests.tools import StockGP, close, gradients

T = torch.arange(60.0, dtype=torch.float64)
Y = torch.tensor(np.random.default_rng(0).normal(size=(2, 60)) * [[0.3], [0.2]])
Y = Y[0].cumsum(0) + Y[1]
NOISE = 0.04
SITE = "covar_module.level_variance_prior"


def level_model(build):
    kernel = sts.LocalLevelKernel(level_variance_prior=LogNormalPrior(0.0, 1.0)).fix("initial_variance")
    model = build(T, Y, kernel)
    model.likelihood.noise = NOISE
    return model


def program_of(model):
    def program():
        drawn = model.pyro_sample_from_prior()
        pyro.sample("y", drawn.likelihood(drawn(*drawn.train_inputs)), obs=drawn.train_targets)

    return program


@pytest.fixture(scope="module")
def on_a_grid():
    """The posterior mean and deviation of the log of the level variance, by dense algebra."""
    logs = np.linspace(-5, 1, 121)
    covariances = (1 + np.exp(log) * np.minimum.outer(T.numpy(), T.numpy()) + NOISE * np.eye(60) for log in logs)
    log_weights = np.array([scipy.stats.multivariate_normal(cov=c).logpdf(Y) for c in covariances]) - logs**2 / 2
    weights = scipy.special.softmax(log_weights)
    mean = weights @ logs
    return mean, np.sqrt(weights @ (logs - mean) ** 2)


@pytest.fixture(autouse=True)
def _fresh_pyro():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


def test_nuts_agrees_with_the_grid(on_a_grid):
    mean, deviation = on_a_grid
    mcmc = MCMC(NUTS(program_of(level_model(sts.StructuralGP)), max_tree_depth=3), 250, 40, disable_progbar=True)
    mcmc.run()
    logs = mcmc.get_samples()[SITE].log()
    assert logs.mean() == pytest.approx(mean, abs=0.35 * deviation)  # three standard errors at 80 effective draws
    assert logs.std() == pytest.approx(deviation, rel=0.25)


def test_svi_agrees_with_the_grid(on_a_grid):
    mean, deviation = on_a_grid
    program = program_of(level_model(StockGP))
    guide = autoguide.AutoNormal(program)
    svi = SVI(program, guide, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.992}), Trace_ELBO())
    for _ in range(400):
        svi.step()
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])[SITE].log().tolist()
    assert middle == pytest.approx(mean, abs=0.35 * deviation)
    assert (high - low) / 2 == pytest.approx(deviation, rel=0.25)


def scaled(base):
    return stock.ScaleKernel(base, outputscale_prior=GammaPrior(3.0, 3.0))


def matern():
    return stock.MaternKernel(lengthscale_prior=GammaPrior(3.0, 1.0))


def cycle():
    return sts.CycleKernel(period_prior=UniformPrior(5.0, 9.0), damping_prior=UniformPrior(0.5, 1.0))


TREES = {
    "sum": lambda: cycle() + scaled(matern()),
    "stock root": lambda: scaled(cycle()) + scaled(matern()) * sts.ExponentialKernel(decay_prior=GammaPrior(2.0, 2.0)),
    "wrapped": lambda: sts.as_state_space(scaled(stock.RBFKernel(lengthscale_prior=GammaPrior(3.0, 1.0))) + matern()),
    "no prior on a part": lambda: cycle() + stock.ScaleKernel(stock.MaternKernel()),
    "vector": lambda: sts.ARMAKernel(order=(2, 1), ar_prior=NormalPrior(0.0, 0.1), ma_prior=NormalPrior(0.0, 0.1)),
    "phase": lambda: sts.DampedCosineKernel(decay_prior=UniformPrior(2.0, 3.0), phase_prior=UniformPrior(0.0, 0.2)),
}
every_model = pytest.mark.parametrize("build", [StockGP, sts.StructuralGP])
every_tree = pytest.mark.parametrize("make", TREES.values(), ids=TREES)


def draws_of(model):
    return {name: prior.sample(closure(module).shape) for name, module, prior, closure, _ in model.named_priors()}


def set_to(model, draws):
    for name, module, _, _, setting_closure in model.named_priors():
        setting_closure(module, draws[name])
    return model


def log_likelihood(model):
    return model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)


def assert_gradients_reach_every_draw(new_model):
    model = new_model()
    draws = {name: value.requires_grad_() for name, value in draws_of(model).items()}
    drawn = pyro.condition(model.pyro_sample_from_prior, draws)()
    slopes = gradients(log_likelihood(drawn), draws.values())
    differences = []
    for name, value in draws.items():
        for nudge in 1e-6 * torch.eye(value.numel()).view(-1, *value.shape):
            up, down = (log_likelihood(set_to(new_model(), {**draws, name: value + s * nudge})) for s in (1, -1))
            differences.append((up - down).detach() / 2e-6)
    close(slopes, torch.stack(differences), 1e-5)
    assert all(torch.equal(*pair) for pair in zip(model.parameters(), new_model().parameters(), strict=True))


@every_model
@every_tree
def test_gradients_reach_every_draw(build, make):
    assert_gradients_reach_every_draw(lambda: build(T, Y, make()))


def test_a_mean_follows_the_draws_of_its_kernel_and_has_draws_of_its_own():
    def new_model():
        kernel = cycle()
        mean = sts.InitialStateMean(kernel, [3.0, 1.0])
        mean.register_prior("state_prior", NormalPrior(2.0, 1.0), "initial_state")
        return sts.StructuralGP(T, Y, kernel, mean=mean)

    assert_gradients_reach_every_draw(new_model)


@every_model
@every_tree
@torch.no_grad()
def test_loaded_samples_predict_as_each_draw_does(build, make):
    model, test = build(T, Y, make()), torch.tensor([10.5, 61.0]).round()
    draws = [draws_of(model) for _ in range(2)]
    model.pyro_load_from_samples({name: torch.stack([draw[name] for draw in draws]) for name in draws[0]})
    posterior = model.eval()(test[:, None].expand(2, -1, -1))
    for index, draw in enumerate(draws):
        alone = set_to(build(T, Y, make()), draw).eval()(test)
        close(posterior.mean[index], alone.mean, 1e-9)
        close(posterior.variance[index], alone.variance, 1e-9)


@every_model
@pytest.mark.parametrize("count", [2, 3])
@torch.no_grad()
def test_draws_are_not_mistaken_for_the_series_that_share_them(build, count):
    def new_model():
        level = sts.LocalLevelKernel(batch_shape=[2], level_variance_prior=GammaPrior(2.0, 2.0))
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_prior=GammaPrior(2.0, 2.0))
        return build(T, torch.stack([Y, -2 * Y]), level + cycle() + scaled(matern()), likelihood=likelihood)

    model = new_model()
    draws = [draws_of(model) for _ in range(count)]
    model.pyro_load_from_samples({name: torch.stack([draw[name] for draw in draws]) for name in draws[0]})
    close(log_likelihood(model), torch.stack([log_likelihood(set_to(new_model(), draw)) for draw in draws]), 1e-9)


def test_a_draw_that_has_no_density_is_rejected_and_does_not_end_the_run():
    kernel = sts.ARMAKernel(order=(1, 0), ar_prior=NormalPrior(0.0, 0.3))
    program = program_of(StockGP(T, Y, kernel, likelihood=gpytorch.likelihoods.GaussianLikelihood()))
    start = autoguide.init_to_value(values={"covar_module.ar_prior": torch.tensor([0.99])})
    mcmc = MCMC(NUTS(program, max_tree_depth=2, init_strategy=start), 5, 5, disable_progbar=True)
    mcmc.run()
    assert mcmc.get_samples()["covar_module.ar_prior"].abs().max() < 1
