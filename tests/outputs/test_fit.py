"""What `fit` does with covariances and loadings."""

import gpytorch
import pytest
import torch

import gpytorch_sts as sts
from tests.tools import close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = torch.arange(150.0)


def walks(loadings, noise=1.0):
    """Random walks, seen through `loadings (walks, outputs)`."""
    loadings = torch.tensor(loadings)
    y = torch.randn(len(T), len(loadings)).cumsum(0) @ loadings + noise * torch.randn(len(T), loadings.shape[1])
    y[20:30, 0] = torch.nan
    return y


def fitted(y, kernel, **options):
    return sts.fit(sts.MultitaskStructuralGP(T, y, kernel, diffuse=True, **options), restarts=1)


def levels(outputs, **options):
    return sts.CorrelatedKernel(sts.LocalLevelKernel(), outputs, **options)


def test_covariances_and_correlations_are_reported_by_name():
    kernel = levels(2)
    result = fitted(walks([[1.0, 0.8], [0.0, 0.6]]), kernel)
    names = ["likelihood.noise_covariance", "likelihood.noise_correlation"]
    assert list(result.parameters) == [*names, "covar_module.covariance", "covar_module.correlation"]
    assert kernel.base_kernel.level_variance == 1
    errors = result.standard_errors()["covar_module.covariance"]
    assert ((kernel.covariance - torch.tensor([[1.0, 0.8], [0.8, 1.0]])).abs() < 3 * errors).all()
    assert result.aic == pytest.approx(2 * (3 + 3 + 2) - 2 * result.log_likelihood)


@pytest.mark.parametrize("make", [levels, lambda outputs: sts.SharedKernel(sts.LocalLevelKernel(), outputs)])
def test_units_do_not_matter(make):
    y = walks([[1.0, -0.8, 0.5], [0.0, 0.1, 0.1]])
    units = torch.tensor([1e-7, 1.0, 1e8])
    plain = sts.MultitaskStructuralGP(T, y, make(3), diffuse=True)
    scaled = sts.MultitaskStructuralGP(T * 86400, y * units, make(3), diffuse=True)
    assert sts.fit(plain, restarts=1).converged and sts.fit(scaled, restarts=1).converged
    close(scaled.predict(T * 86400).mean / units, plain.predict(T).mean, 1e-4)
    close(scaled.predict(T * 86400).stddev / units, plain.predict(T).stddev, 1e-3)


def test_a_singular_maximum_is_reached():
    torch.manual_seed(3)
    y = walks([[1.0, -2.0, 0.5]])
    kernel = levels(3)
    full = fitted(y, kernel)
    eigenvalues = torch.linalg.eigvalsh(kernel.correlation)
    assert full.converged and eigenvalues[0] < 1e-6
    reduced = fitted(y, levels(3, rank=int((eigenvalues > 1e-6).sum())))
    assert full.log_likelihood == pytest.approx(reduced.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("start", [torch.ones(2, 2), torch.tensor([0.0, 1.0])])
def test_a_singular_start_is_left(start):
    y = walks([[1.0, 0.5], [0.0, 1.0]])
    model = sts.MultitaskStructuralGP(T, y, levels(2, covariance=start), diffuse=True)
    assert sts.fit(model, restarts=1).log_likelihood == pytest.approx(fitted(y, levels(2)).log_likelihood, abs=1e-4)


@pytest.mark.parametrize("rank", [None, 0])
@pytest.mark.parametrize("trend", [sts.LocalLevelKernel, sts.LocalLinearTrendKernel])
def test_a_scale_that_appears_twice_does_no_harm(trend, rank):
    y = walks([[1.0, 0.5], [0.0, 1.0]])
    once = fitted(y, sts.CorrelatedKernel(trend(level_variance=1e-4).fix("level_variance"), 2, rank=rank))
    twice = fitted(y, sts.CorrelatedKernel(trend(), 2, rank=rank))
    assert twice.log_likelihood == pytest.approx(once.log_likelihood, abs=1e-4)
    assert twice.aic == pytest.approx(once.aic, abs=1e-3)
    assert twice.standard_errors()["covar_module.covariance"][1, 1].isfinite()


def test_the_first_output_may_have_none_of_a_component():
    y = walks([[0.0, 1.0]])
    y[:, 0] = torch.randn(len(T) + 1).diff()  # rougher than noise, so that its maximum has no walk at all
    noise = sts.CorrelatedGaussianLikelihood(2, rank=0)
    together = fitted(y, sts.CorrelatedKernel(sts.LocalLinearTrendKernel(), 2, rank=0), likelihood=noise)
    apart = [sts.fit(sts.StructuralGP(T, column, sts.LocalLinearTrendKernel(), diffuse=True)) for column in y.T]
    assert together.log_likelihood == pytest.approx(sum(result.log_likelihood for result in apart), abs=0.01)


def test_two_shared_trends_do_not_collapse_under_a_flat_prior():
    loadings = [[1.0, 0.2, -1.0, 0.5], [0.3, 1.0, 0.6, -1.5]]
    kernel = sts.SharedKernel(sts.LocalLevelKernel(), 4) + sts.SharedKernel(sts.LocalLevelKernel(), 4)
    result = fitted(walks(loadings, noise=0.3), kernel, likelihood=sts.CorrelatedGaussianLikelihood(4, rank=0))
    assert result.converged
    shocks = sum(part.base_kernel.level_variance * part.loadings.outer(part.loadings) for part in kernel.kernels)
    close(shocks, torch.tensor(loadings).T @ torch.tensor(loadings), 0.3)


def test_zero_loadings_and_the_first_other_one_are_kept():
    kernel = sts.SharedKernel(sts.LocalLevelKernel(), 3, loadings=[0, 2, 1])
    fitted(walks([[0.0, 1.0, -3.0]]), kernel)
    assert kernel.loadings[:2].tolist() == [0, 2]
    assert kernel.loadings[2].item() == pytest.approx(-6, rel=0.1)


@pytest.mark.parametrize("wrapper", [sts.CorrelatedKernel, sts.SharedKernel])
def test_each_series_of_a_batch_is_fitted_as_if_alone(wrapper):
    y = torch.stack([walks([[1.0, 0.5], [0.0, 0.3]]), 100 * walks([[1.0, -0.5], [0.0, 0.2]])])
    y[1, 60:70, 1] = torch.nan
    together = sts.MultitaskStructuralGP(T, y, wrapper(sts.LocalLevelKernel(), 2, batch_shape=[2]), diffuse=True)
    sts.fit(together, restarts=1)
    for series, mean in zip(y, together.predict(T).mean, strict=True):
        alone = sts.MultitaskStructuralGP(T, series, wrapper(sts.LocalLevelKernel(), 2), diffuse=True)
        sts.fit(alone, restarts=1)
        close(mean, alone.predict(T).mean, 1e-3)


def test_a_lengthscale_in_space_is_learned_in_its_own_units():
    locations = torch.rand(6, 2) * 1e5
    truth = gpytorch.kernels.RBFKernel().initialize(lengthscale=4e4)(locations).to_dense().detach()
    y = walks(torch.linalg.cholesky(truth).T.tolist(), noise=0.1)
    in_space = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    noise = sts.CorrelatedGaussianLikelihood(6, rank=0)
    assert fitted(y, levels(6, covariance=in_space, locations=locations), likelihood=noise).converged
    assert in_space.base_kernel.lengthscale.item() == pytest.approx(4e4, rel=0.15)


def test_an_output_without_data_changes_no_estimate():
    y = walks([[1.0, 0.5], [0.0, 1.0]])
    padded = torch.nn.functional.pad(y, (0, 1), value=torch.nan)
    stock = gpytorch.likelihoods.MultitaskGaussianLikelihood
    expected = fitted(y, levels(2), likelihood=stock(2, has_task_noise=False))
    result = fitted(padded, levels(3), likelihood=stock(3, has_task_noise=False))
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)


def test_gpytorchs_likelihood_and_means_reach_the_same_maximum():
    y = walks([[1.0, 0.5], [0.0, 1.0]])
    stock = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, rank=2, has_global_noise=False)
    expected = fitted(y, levels(2)).log_likelihood
    result = fitted(y, levels(2), likelihood=stock, mean=gpytorch.means.ConstantMean())
    assert result.log_likelihood == pytest.approx(expected, abs=1e-4)


def test_the_summary_has_a_line_for_each_row_of_a_matrix():
    result = fitted(walks([[1.0, 0.8], [0.0, 0.6]]), levels(2))
    *_, first, second = result.summary().splitlines()
    correlation = f"{result.parameters['covar_module.correlation'][0, 1]:.6g}"
    assert first.split() == ["covar_module.correlation", "1,", correlation]
    assert second.split() == [f"{correlation},", "1"]
    assert first.index(",") == second.index(",")
    assert result.summary(standard_errors=True).endswith("nan")  # a correlation of an output with itself has no error


def test_a_prior_on_one_of_two_scales_is_not_undone_by_the_other():
    y = walks([[1.0, 0.8], [0.0, 0.6]])

    def near(value):
        return gpytorch.priors.LogNormalPrior(torch.tensor(value).log(), 1e-3)

    kernel = levels(2, rank=0, covariance_prior=near(9.0))
    fitted(y, kernel)
    close(kernel.covariance.diag() * kernel.base_kernel.level_variance, [9.0, 9.0], 1e-3)

    kernel = sts.CorrelatedKernel(sts.LocalLevelKernel(level_variance_prior=near(9.0)), 2)
    fitted(y, kernel)
    close(kernel.covariance[0, 0] * kernel.base_kernel.level_variance, 9.0, 1e-3)

    kernel = sts.SharedKernel(sts.LocalLevelKernel(), 2, loadings_prior=gpytorch.priors.NormalPrior(0.0, 1.0))
    fitted(y, kernel)
    assert kernel.base_kernel.level_variance == 1
    assert kernel.loadings.abs().min() > 0.3
