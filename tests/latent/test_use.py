"""Bad input, parameters, saving, modes and dtypes."""

import copy
import io
import pickle

import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_sts as sts
from tests.latent.dense import METHODS, Example, level
from tests.tools import close

NEW = [4.4, 12.0]
NAN = float("nan")


@pytest.mark.parametrize(
    ("likelihood", "y", "options", "message"),
    [
        (sts.PoissonLikelihood, [1, -2, 0], {}, "negative counts, such as -2"),
        (sts.NegativeBinomialLikelihood, [1, 2.5, NAN], {}, "fractional counts, such as 2.5"),
        (sts.PoissonLikelihood, [1, float("inf"), 0], {}, "infinite"),
        (sts.BinomialLikelihood, [1, 2, 0], {}, "more successes than trials"),
        (sts.BinomialLikelihood, [1, 2, 1], {"trials": [2, 2, 0]}, "more successes than trials"),
        (sts.BinomialLikelihood, [1, 0.5, 0], {"trials": 4}, "fractional counts"),
        (sts.BinomialLikelihood, [1, 2, 0], {"trials": 3.5}, "trials has fractional"),
        (sts.BinomialLikelihood, [1, 2, 0], {"trials": [3, NAN, 3]}, "trials has impossible"),
        (sts.BinomialLikelihood, [1, 1, 0], {"exposure": 2}, "takes no exposure"),
        (sts.PoissonLikelihood, [1, 2, 0], {"trials": 2}, "takes no trials"),
        (sts.PoissonLikelihood, [1, 2, 0], {"exposure": [1, 2, 0]}, "exposure must be positive"),
        (sts.PoissonLikelihood, [1, 2, 0], {"exposure": -1}, "exposure must be positive"),
        (sts.PoissonLikelihood, [1, 2, 0], {"exposure": [1, NAN, 1]}, "exposure must be positive"),
        (sts.PoissonLikelihood, [1, 2, 0], {"exposure": [1, 2]}, "exposure has the shape"),
        (sts.PoissonLikelihood, [1, 2, 0], {"method": "ep"}, "'variational' or 'laplace'"),
        (sts.GammaLikelihood, [1, 2, 0], {}, "not positive"),
        (lambda: sts.GammaLikelihood(batch_shape=[3]), [[1, 2, 1]] * 2, {}, "batch shapes differ"),
        (gpytorch.likelihoods.BernoulliLikelihood, [1, -1, 1], {}, "takes 0 and 1"),
        (gpytorch.likelihoods.PoissonLikelihood, [1, 0.5, 1], {}, "cannot occur"),
        (gpytorch.likelihoods.PoissonLikelihood, [1, 5, 1], {"exposure": 2}, "takes no exposure"),
        (gpytorch.likelihoods.BetaLikelihood, [0.2, 1, 0.5], {}, "no density"),
        (gpytorch.likelihoods.LaplaceLikelihood, [1, 2, 0], {"method": "laplace"}, "kink"),
    ],
)
def test_bad_input_is_refused_at_once(likelihood, y, options, message):
    with pytest.raises(ValueError, match=message):
        sts.LatentGP([0, 1, 2], y, level(), likelihood(), **options)


def test_other_mistakes_name_their_cause():
    with pytest.raises(TypeError, match=r"PoissonLikelihood\(\)"):
        sts.LatentGP([0, 1], [1, 2], level(), sts.PoissonLikelihood)
    with pytest.raises(ValueError, match="RQKernel"):
        sts.LatentGP([0, 1], [1, 2], level() + gpytorch.kernels.RQKernel(), sts.PoissonLikelihood())
    model = Example.of("binomial").model()
    with pytest.raises(ValueError, match="more successes than trials"):
        model.log_predictive_density(NEW, [1, 3], trials=2)
    with pytest.raises(ValueError, match="y has the shape"):
        model.log_predictive_density(NEW, [1, 0, 1])
    with torch.no_grad():
        model.covar_module.raw_level_variance.fill_(NAN)
    with pytest.raises(ValueError, match="no finite density"):
        model.log_likelihood()


def test_rows_without_exposure_or_trials_say_nothing():
    def value(t, y, likelihood, **sizes):
        return sts.LatentGP(t, y, level(), likelihood(), diffuse=True, **sizes).log_likelihood()

    t = [0, 1, 2, 3]
    without = value([1, 3], [1, 2], sts.BinomialLikelihood, trials=[3, 4])
    close(value(t, [0, 1, NAN, 2], sts.BinomialLikelihood, trials=[0, 3, NAN, 4]), without, 1e-10)
    without = value([1, 3], [1, 2], sts.PoissonLikelihood, exposure=[3, 4])
    close(value(t, [NAN, 1, NAN, 2], sts.PoissonLikelihood, exposure=[0, 3, NAN, 4]), without, 1e-10)
    nothing = sts.LatentGP(t, [NAN] * 4, level(), sts.GammaLikelihood())
    assert nothing.log_likelihood() == 0
    close(nothing.predict(NEW).variance, level()(torch.tensor(NEW), diag=True), 1e-12)


@pytest.mark.parametrize(
    ("cls", "name"), [(sts.NegativeBinomialLikelihood, "dispersion"), (sts.GammaLikelihood, "shape")]
)
def test_parameters_work_like_the_kernels(cls, name):
    example = Example.of("negative binomial" if name == "dispersion" else "gamma", 200)

    def fitted(likelihood):
        model = sts.LatentGP(example.t, example.y, level(), likelihood, exposure=example.sizes, method="laplace")
        sts.fit(model, restarts=1)
        return getattr(likelihood, name).item()

    assert 1.7 < fitted(cls()) < 5
    assert fitted(cls(7.0).fix(name)) == pytest.approx(7.0)
    assert fitted(cls(**{f"{name}_prior": gpytorch.priors.LogNormalPrior(3.0, 0.01)})) == pytest.approx(20, rel=0.05)
    assert 8 <= fitted(cls(**{f"{name}_constraint": gpytorch.constraints.Interval(8, 9)})) < 8.1
    with pytest.raises(ValueError, match="out of range"):
        cls(-1.0)


def test_fit_treats_the_series_of_a_batch_apart():
    t = torch.arange(80.0)
    y = torch.distributions.Gamma(torch.tensor([[2.0], [30.0]]), (t / 20).sin().exp()).sample()

    def result(y, batch):
        kernel = sts.LocalLevelKernel(batch_shape=batch)
        return sts.fit(sts.LatentGP(t, y, kernel, sts.GammaLikelihood(batch_shape=batch), diffuse=True), restarts=1)

    alone = torch.tensor([result(series, []).log_likelihood for series in y])
    close(result(y, [2]).log_likelihood, alone, 1e-7)


def test_the_model_keeps_its_own_data():
    t = np.arange(5.0)
    y = torch.tensor([1.0, 0, 2, 4, 3])
    exposure = torch.ones(5)
    model = sts.LatentGP(t, y, level(), sts.PoissonLikelihood(), exposure=exposure)
    before = model.log_likelihood()
    posterior = model.predict(NEW)
    covariance = model.predict(NEW).covariance_matrix
    for values in (t, y, exposure, model.train_targets, model.train_inputs[0]):
        values += 1
    close(model.log_likelihood(), before, 1e-12)
    model.covar_module.level_variance = 3.0
    model.log_likelihood()
    close(posterior.covariance_matrix, covariance, 1e-12)


def test_saving_and_loading():
    example = Example.of("negative binomial")
    model = example.model(diffuse=True, method="laplace")
    model.likelihood.dispersion = 5.0
    model.likelihood.fix("dispersion")
    size = len(pickle.dumps(model))
    expected = model.expected(NEW)
    assert len(pickle.dumps(model)) <= size + 200  # no sites

    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    loaded = example.model()
    loaded.expected(NEW)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for other in (loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert (other.method, other.diffuse, other.likelihood.raw_dispersion.requires_grad) == ("laplace", True, False)
        close(other.expected(NEW), expected, 1e-9)
        assert sts.fit(other, restarts=1).converged


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", ["poisson", "beta"])
def test_questions_without_gradients_leave_the_model_trainable(name, mode):
    example = Example.of(name)
    expected = example.model()
    kernel = level()
    likelihood = example.kind.likelihood()
    with mode():
        model = sts.LatentGP(example.t, example.y, kernel, likelihood, **example.kind.keywords(example.sizes.clone()))
        value = model.log_likelihood()
        density = model.log_predictive_density(torch.tensor(NEW), example.y[1:3].clone())
        model.sample(NEW, 2)
    assert not value.requires_grad
    close(value, expected.log_likelihood(), 1e-12)
    close(density, expected.log_predictive_density(NEW, example.y[1:3]), 1e-12)
    model.log_likelihood().backward()
    assert kernel.raw_level_variance.grad != 0


@pytest.mark.parametrize("name", ["negative binomial", "student", "beta"])
def test_float32(name):
    example = Example.of(name)
    expected = example.model().log_likelihood()
    torch.set_default_dtype(torch.float32)
    model = Example(example.kind, example.t.float(), example.y.float(), example.sizes.float()).model()
    close(model.log_likelihood(), expected.float(), 1e-5)
    assert sts.fit(model, restarts=1).converged
    new = torch.tensor(NEW)
    results = [model.expected(new), model.sample(new, 2), model.predict(new).mean, model.diagnostics().residuals]
    assert {result.dtype for result in [*results, *model.parameters()]} == {torch.float32}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["negative binomial", "student"])
def test_no_tensor_is_made_on_another_device(name, method):
    model = Example.of(name).model(diffuse=True, method=method)
    new = torch.tensor(NEW)
    counts = torch.ones(2)
    with torch.device("meta"):  # any tensor that does not name its device lands there
        model.log_likelihood().backward()
        model.log_predictive_density(new, counts)
        model.diagnostics()
    model.to("meta")
    model.log_likelihood().backward()
    for result in (model.expected(NEW), model.log_predictive_density(NEW, counts), model.predict(NEW).variance):
        assert result.is_meta and result.shape == (2,)


def test_calling_the_model_gives_the_prior_in_training_and_the_posterior_after():
    model = Example.of("poisson").model()
    x = torch.tensor(NEW, requires_grad=True)
    close(model(x).variance, level()(x, diag=True), 1e-12)
    close(model.eval()(x).mean, model.predict(x).mean, 1e-12)
    (slope,) = torch.autograd.grad(model.expected(x)[1], x)
    close(slope[1], model.expected(x)[1] * 0.05 / 2, 1e-7)


def test_what_only_the_structural_model_has_names_its_replacement():
    model = Example.of("poisson").model()
    assert not hasattr(model, "append")
    with pytest.raises(AttributeError, match="Make a new LatentGP"):
        model.set_train_data([0, 1], [1, 2])
    with pytest.raises(ValueError, match=r"sample\(x, count\)"):
        model.predict(NEW, observation_noise=True)


def test_a_module_that_is_set_later_is_checked_like_the_first():
    example = Example.of("gamma")
    model = example.model()
    with pytest.raises(ValueError, match="fractional counts"):
        model.likelihood = sts.PoissonLikelihood()
    with pytest.raises(ValueError, match="takes no exposure"):
        model.likelihood = gpytorch.likelihoods.StudentTLikelihood()
    model.covar_module = gpytorch.kernels.MaternKernel(1.5)
    model.likelihood = example.kind.likelihood()
    close(model.log_likelihood(), example.model(gpytorch.kernels.MaternKernel(1.5)).log_likelihood(), 1e-12)


def test_the_batches_of_the_likelihood_and_the_mean_count():
    y = torch.tensor([1.0, 0, 2, 4])
    model = sts.LatentGP(range(4), y, level(), sts.NegativeBinomialLikelihood([1.0, 2.0, 3.0], batch_shape=[3]))
    times = torch.rand(3, 5)
    close(model.expected(times), model.expected(times[..., None]), 1e-9)
    with pytest.raises(ValueError, match="batch shapes differ"):
        model.predict(torch.rand(2, 5, 1))
    mean = gpytorch.means.ConstantMean(batch_shape=torch.Size([2]))
    with pytest.raises(ValueError, match=r"mean has \(2,\)"):
        sts.LatentGP(range(4), y.expand(3, -1), level(), sts.PoissonLikelihood(), mean=mean)


@pytest.mark.parametrize("name", ["student", "laplace"])
def test_a_subclass_that_keeps_forward_gives_the_same(name):
    example = Example.of(name)
    likelihood = example.kind.likelihood()
    likelihood.__class__ = type("Subclass", (type(likelihood),), {})
    close(
        sts.LatentGP(example.t, example.y, level(), likelihood).log_likelihood(),
        example.model().log_likelihood(),
        1e-12,
    )
