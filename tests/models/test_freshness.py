"""No result depends on what was computed earlier, or on what the caller does afterwards."""

import copy
import gc
import pickle
import warnings
import weakref
from unittest import mock

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import gpytorch_sts as sts
from gpytorch_sts.processes.timeline import Timeline
from tests.tools import StockGP, close, dense_posterior, series

OFFSET = {"value": 0.0}


class Offset(gpytorch.means.Mean):
    """A mean that reads a buffer, a plain attribute and a global."""

    def __init__(self):
        super().__init__()
        self.register_buffer("height", torch.zeros(()))
        self.slope = 0.0

    def forward(self, x):
        return self.height + OFFSET["value"] + self.slope * x[..., 0]


class Boosted(sts.ExponentialKernel):
    """A component that reads a list and a buffer."""

    def __init__(self):
        super().__init__(decay=0.1)
        self.boosts = [1.0]
        self.register_buffer("gain", torch.ones(()))

    def blocks(self, p, gap, start):
        (block,) = super().blocks(p, gap, start)
        return [block._replace(initial=[[p.variance * self.gain * self.boosts[0]]])]


def a_kernel():
    return sts.LocalLinearTrendKernel(slope_variance=0.01) + sts.SeasonalKernel(5) + Boosted()


def answers(model, x):
    posterior = model.eval()(x)
    return torch.stack([posterior.mean, posterior.variance])


def constrain(kernel):
    kernel.register_constraint("raw_level_variance", gpytorch.constraints.Interval(3.0, 9.0))


CHANGES = {
    "buffer of the mean": lambda model: model.mean_module.height.fill_(3.0),
    "attribute of the mean": lambda model: setattr(model.mean_module, "slope", 0.5),
    "global that the mean reads": lambda model: OFFSET.update(value=2.0),
    "another mean": lambda model: setattr(model, "mean_module", gpytorch.means.ConstantMean().initialize(constant=4)),
    "constraint": lambda model: constrain(model.covar_module.kernels[0]),
    "constraint of the noise": lambda model: model.likelihood.noise_covar.register_constraint(
        "raw_noise", gpytorch.constraints.GreaterThan(5.0)
    ),
    "raw data of a parameter": lambda model: model.covar_module.kernels[0].raw_level_variance.data.add_(2),
    "list in a component": lambda model: model.covar_module.kernels[2].boosts.insert(0, 30.0),
    "buffer of a component": lambda model: model.covar_module.kernels[2].gain.mul_(30),
    "period": lambda model: setattr(model.covar_module.kernels[1], "period", 4.4),
    "another kernel": lambda model: setattr(model, "covar_module", sts.LocalLevelKernel()),
    "targets, through .data": lambda model: model.train_targets.data.mul_(2),
    "targets, through numpy": lambda model: model.train_targets.numpy().__imul__(2),
    "other targets": lambda model: setattr(model, "train_targets", model.train_targets + 1),
    "inputs": lambda model: model.train_inputs[0].data.mul_(0.5),
}


@pytest.mark.parametrize("build", [StockGP, sts.StructuralGP], ids=["stock", "ours"])
@pytest.mark.parametrize("name", CHANGES)
def test_after_any_change_a_forecast_is_that_of_a_fresh_model(build, name):
    with mock.patch.dict(OFFSET):
        model = build(*series(40), a_kernel(), mean=Offset() if "mean" in name else None)
        ahead = torch.tensor([9.0])
        before = answers(model, ahead)
        CHANGES[name](model)
        close(answers(model, ahead), answers(copy.deepcopy(model), ahead), 1e-10)
        assert not torch.allclose(answers(model, ahead), before)


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("times", [[2.0, 3.0], [9.0, 10.0]], ids=["inside", "ahead"])
def test_a_posterior_stays_what_it_was(name, times):
    with mock.patch.dict(OFFSET):
        model = sts.StructuralGP(*series(40), a_kernel(), mean=Offset())
        x = torch.tensor(times)
        expected = model.predict(x).covariance_matrix
        posterior = model.predict(x)
        CHANGES[name](model)
        x += 5
        close(posterior.covariance_matrix, expected, 1e-12)


def test_targets_that_were_read_before_a_forecast_and_changed_after_it():
    model = sts.StructuralGP(torch.arange(9.0), torch.zeros(9), sts.LocalLevelKernel())
    targets = model.train_targets
    model.predict([9])
    targets.data[-1] = 100
    model.append([9], [0.0])
    targets.data[-2] = 100  # these are no longer the model's
    assert model.train_targets.tolist() == [0] * 8 + [100, 0]
    close(answers(model, [10.0]), answers(copy.deepcopy(model), [10.0]), 1e-12)


def test_a_fantasy_has_its_own_data_and_passes_gradients_to_its_targets():
    model = sts.StructuralGP(torch.arange(9.0), torch.zeros(9), sts.LocalLevelKernel())
    target = torch.ones(1, requires_grad=True)
    fantasy = model.get_fantasy_model([9], target)
    model.train_targets.fill_(5)
    assert fantasy.train_targets.tolist() == [0] * 9 + [1]
    with gpytorch.settings.detach_test_caches(False):
        mean = fantasy.predict([10]).mean
    close(torch.autograd.grad(mean, target)[0], mean, 1e-12)  # the mean is linear in the targets


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_model_keeps_its_own_copy_of_all_that_it_is_given(mode):
    with mode():
        given = {name: torch.from_numpy(np.arange(1.0, 4)) for name in ("x", "y", "noise", "new y", "new noise")}
        given["new x"] = torch.tensor([4.0, 5, 6])
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(given["noise"])
        model = sts.StructuralGP(given["x"], given["y"], sts.LocalLevelKernel(), likelihood=likelihood)
        model.append(given["new x"], given["new y"], given["new noise"])
        before = model.log_likelihood()
        checks = model.diagnostics()
        for tensor in given.values():
            tensor.mul_(3)
        checks.times.zero_()
        assert model.log_likelihood() == before
        model.set_train_data(targets=(targets := torch.ones(6)))
        targets.mul_(3)
        assert model.train_targets.tolist() == [1] * 6


def test_what_is_kept_in_inference_mode_can_be_differentiated_through_later():
    model = sts.StructuralGP(*series(40), a_kernel())
    with torch.inference_mode():
        model.append([5.0], [1.0]).predict([9.0])
        model.log_likelihood()
    x = torch.tensor([9.0], requires_grad=True)
    (model.predict(x).mean + model.log_likelihood()).backward()
    fresh = copy.deepcopy(model)
    close(x.grad, (fresh.predict([9.0 + 1e-6]).mean - fresh.predict([9.0 - 1e-6]).mean) / 2e-6, 1e-6)


def test_a_dense_model_is_never_stale_either():
    t, y = series(40)
    kernel = sts.LocalLevelKernel() + gpytorch.kernels.RQKernel()
    with warnings.catch_warnings(action="ignore"):
        model = StockGP(t, y, kernel).eval()
        model(t[:3] + 0.1)
    kernel.kernels[1].lengthscale = 3.0
    close(model(t[:3] + 0.1).mean, dense_posterior(kernel, t, y, model.likelihood.noise, t[:3] + 0.1)[0], 1e-9)


@pytest.mark.parametrize("build", [StockGP, sts.StructuralGP], ids=["stock", "ours"])
def test_each_model_sorts_its_times_once_and_they_die_with_it(build):
    made = []
    original = Timeline.__init__

    def noting(timeline, times):
        made.append(weakref.ref(timeline))
        original(timeline, times)

    models = [build(*series(30), sts.LocalLevelKernel()) for _ in range(4)]
    with mock.patch.object(Timeline, "__init__", noting):
        for model in models * 3:
            model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)
    assert len(made) == len(models)
    del models, model
    gc.collect()
    assert not any(reference() for reference in made)


class Lifetime(RuleBasedStateMachine):
    """Random edits, appends, casts, saves and fits. After each, the model must equal one that is built afresh."""

    @initialize(diffuse=st.booleans(), opaque=st.booleans())
    def build(self, diffuse, opaque):
        torch.manual_seed(0)
        self.x = torch.arange(12.0)
        self.y = torch.randn(12).cumsum(0).float().double()
        self.new_mean = Offset if opaque else gpytorch.means.ConstantMean
        self.model = sts.StructuralGP(self.x, self.y, a_kernel(), mean=self.new_mean(), diffuse=diffuse)

    @rule(steps=st.sampled_from([1.0, 2.5, 0.0, -3.0]), value=st.sampled_from([1.5, -4.0, np.nan]))
    def append(self, steps, value):
        x, y = self.x.max()[None] + steps, torch.tensor([value])
        self.model.append(x, y)
        self.x, self.y = torch.cat([self.x, x]), torch.cat([self.y, y])
        y.fill_(99.0)

    @rule()
    def fantasize(self):
        self.x, self.y = torch.cat([self.x, self.x.max()[None] + 1]), torch.cat([self.y, torch.ones(1)])
        self.model = self.model.get_fantasy_model(self.x[-1:], self.y[-1:])

    @rule(row=st.integers(0, 11), value=st.sampled_from([7.0, -2.0]))
    def write_to_the_targets(self, row, value):
        self.model.train_targets.data[row] = value
        self.y = self.y.index_fill(0, torch.tensor(row), value)

    @rule()
    def replace_the_data(self):
        self.x, self.y = self.x.flip(0), self.y.roll(1)
        self.model.set_train_data(self.x, self.y, strict=False)

    @rule(which=st.integers(0, 20))
    def nudge_a_tensor(self, which):
        tensors = [*self.model.parameters(), *self.model.mean_module.buffers(), self.model.covar_module.kernels[2].gain]
        tensors[which % len(tensors)].data.add_(0.5)

    @rule(period=st.sampled_from([5.0, 5.5]))
    def set_the_period(self, period):
        self.model.covar_module.kernels[1].period = period

    @rule()
    def switch_the_start(self):
        self.model.diffuse = not self.model.diffuse

    @rule(dtype=st.sampled_from([torch.float32, torch.float64]))
    def cast(self, dtype):
        self.model.to(dtype)

    @rule(training=st.booleans())
    def switch_the_mode(self, training):
        self.model.train(training)

    @rule(copier=st.sampled_from([copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]))
    def save(self, copier):
        self.model = copier(self.model)

    @precondition(lambda self: len(self.x) < 15)
    @rule()
    def fit(self):
        with warnings.catch_warnings(action="ignore"):
            sts.fit(self.model, restarts=1, max_iter=2)

    @invariant()
    def equals_a_fresh_model(self):
        dtype = self.model.likelihood.noise.dtype
        fresh = sts.StructuralGP(self.x.to(dtype), self.y.to(dtype), a_kernel(), mean=self.new_mean())
        fresh.load_state_dict(self.model.state_dict())
        tolerance = 1e-9 if dtype == torch.float64 else 1e-5
        close(self.model.log_likelihood(), fresh.log_likelihood(), tolerance)
        for x in (torch.tensor([2.5]), self.x.max()[None] + 3):
            close(self.model.predict(x).mean, fresh.predict(x).mean, tolerance)
            close(self.model.predict(x).variance, fresh.predict(x).variance, tolerance)


TestLifetime = Lifetime.TestCase
TestLifetime.settings = settings(max_examples=12, stateful_step_count=15, phases=[Phase.generate])
