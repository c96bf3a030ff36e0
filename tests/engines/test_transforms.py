"""torch's transforms, beside plain autograd and plain loops."""

import contextlib
import gc
import io

import gpytorch
import pytest
import torch
from torch import func
from torch.autograd import forward_ad

import gpytorch_sts as sts
from gpytorch_sts.foundation.transforms import unwrapped
from tests.catalogue import CASES
from tests.tools import StockGP, close

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),  # of torch.jit
    pytest.mark.filterwarnings("ignore:There is a performance drop"),  # vmap loops over a few of torch's operations
]

TIMES = torch.arange(1.0, 8.0)
NEW_TIMES = torch.tensor([8.0, 9.5, 11.25])
OTHER_TIMES = torch.tensor([20.5, 3.3, 6.1])


def kernel():
    return sts.LocalLinearTrendKernel() + sts.ExponentialKernel()


def targets():
    y = TIMES.sin() + torch.randn(len(TIMES))
    y[4] = torch.nan
    return y


MODELS = {
    "stock": lambda y: StockGP(TIMES, y, kernel(), mean=gpytorch.means.ConstantMean()),
    "diffuse": lambda y: sts.StructuralGP(TIMES, y, kernel(), diffuse=True),
}


@pytest.fixture(autouse=True)
def _references_need_no_compilation(request):
    """Except in the tests of which engine serves."""
    is_free = "engine" in request.node.originalname
    with contextlib.nullcontext() if is_free else sts.settings.engine("scan"):
        yield


@pytest.fixture(autouse=True)
def _traces_run_as_recorded():
    """TorchScript's optimiser takes seconds over each."""
    with torch.jit.optimized_execution(False):
        yield


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param](targets())


class Loss(torch.nn.Module):
    """Of the targets, or of the model's own."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, y=None):
        model = self.model.train()
        if y is None and isinstance(model, sts.StructuralGP):
            return model.log_likelihood()
        loss = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        return loss(model(*model.train_inputs), model.train_targets if y is None else y)


class Prediction(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model.eval()

    def forward(self, x):
        with gpytorch.settings.debug(False):  # vmap refuses its look at the inputs, and the one in .variance
            posterior = self.model(x)
        return torch.stack([posterior.loc, posterior.lazy_covariance_matrix.diagonal()])


def of_parameters(module, *inputs):
    """The module as a function of one vector that holds its learned parameters, and the present vector."""
    learned = {name: value.detach() for name, value in module.named_parameters() if value.requires_grad}

    def function(vector):
        parts = vector.split([value.numel() for value in learned.values()])
        values = {name: part.view(learned[name].shape) for name, part in zip(learned, parts, strict=True)}
        return func.functional_call(module, values, inputs)

    return function, torch.cat([value.flatten() for value in learned.values()])


def problem(name, model):
    """A function, and a point at which to differentiate it."""
    if name == "loss in the parameters":
        return of_parameters(Loss(model))
    if name == "loss in the targets":
        return Loss(model), targets()
    return Prediction(model), NEW_TIMES


every_problem = pytest.mark.parametrize("name", ["loss in the parameters", "loss in the targets", "prediction in x"])


@every_problem
def test_every_kind_of_first_derivative(name, model):
    function, point = problem(name, model)
    expected = torch.autograd.functional.jacobian(function, point)
    assert expected.abs().max() > 1e-3
    close(func.jacrev(function)(point), expected, 1e-9)
    close(func.jacfwd(function)(point), expected, 1e-9)
    close(func.grad(lambda point: function(point).sum())(point), expected.reshape(-1, len(point)).sum(0), 1e-9)
    close(torch.autograd.functional.jacobian(function, point, vectorize=True), expected, 1e-9)

    direction = torch.randn_like(point)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(function(forward_ad.make_dual(point, direction))).tangent
    close(tangent, expected @ direction, 1e-9)


@every_problem
def test_vmap_is_a_loop(name, model):
    function, point = problem(name, model)
    points = torch.stack([point, point + 0.5 * torch.rand_like(point), point.flip(0)])
    close(func.vmap(function)(points), torch.stack([function(point) for point in points]), 1e-9)

    gradient = func.grad(lambda point: function(point).sum())
    expected = torch.stack([gradient(point) for point in points])
    close(func.vmap(gradient)(points), expected, 1e-9)
    points.requires_grad_()  # under vmap, this is hidden from requires_grad
    close(torch.autograd.grad(func.vmap(function)(points).sum(), points)[0], expected, 1e-9)


@pytest.mark.parametrize("name", ["stock", "diffuse"])
def test_second_derivatives_in_any_order_of_modes(name):
    function, point = of_parameters(Loss(MODELS[name](targets())))
    expected = torch.autograd.functional.hessian(function, point)
    for outer, inner in [(func.jacfwd, func.jacrev), (func.jacrev, func.jacfwd), (func.jacfwd, func.jacfwd)]:
        close(outer(inner(function))(point), expected, 1e-8)
    close(torch.autograd.functional.hessian(function, point, vectorize=True), expected, 1e-8)


@pytest.mark.parametrize("detached", [True, False])
def test_both_modes_agree_on_what_a_prediction_depends_on(model, detached):
    function, point = of_parameters(Prediction(model), NEW_TIMES)
    with gpytorch.settings.detach_test_caches(detached):
        expected = torch.autograd.functional.jacobian(function, point)
        close(func.jacfwd(function)(point), expected, 1e-9)
        close(func.jacrev(function)(point), expected, 1e-9)


# One for each file of kernels.
KERNELS = [
    "damped-knots",
    "damped-step",
    "dummy",
    "arma-more-ma",
    "carma-3-2",
    "damped-cosine",
    "quasi-periodic",
    "sum",
]


@pytest.mark.parametrize("name", KERNELS)
def test_each_kind_of_kernel(name):
    case = CASES[name]
    model = StockGP(case.x, torch.randn(len(case.x)), case.kernel())
    function, point = of_parameters(Loss(model))
    points = torch.stack([point, point + 0.1])
    expected = torch.stack([torch.autograd.functional.jacobian(function, point) for point in points])
    close(func.vmap(func.grad(function))(points), expected, 1e-8)
    close(func.jacfwd(function)(point), expected[0], 1e-8)

    prediction = Prediction(model)
    inputs = torch.stack([case.x[-3:], case.x[1:4]])
    expected = torch.stack([prediction(x) for x in inputs])
    close(func.vmap(prediction)(inputs), expected, 1e-8)
    close(traced(prediction, inputs[0])(inputs[0].flip(0)), expected[0].flip(-1), 1e-8)


@pytest.mark.parametrize("name", ["loss in the parameters", "prediction in x"])
def test_several_outputs(name):
    y = torch.stack([targets(), torch.randn(len(TIMES))], -1)
    likelihood = sts.CorrelatedGaussianLikelihood(2, noise_covariance=[[1.0, 0.3], [0.3, 1.0]])
    kernel = sts.CorrelatedKernel(sts.LocalLevelKernel(), 2) + sts.SharedKernel(sts.ExponentialKernel(), 2)
    function, point = problem(name, sts.MultitaskStructuralGP(TIMES, y, kernel, likelihood=likelihood, diffuse=True))
    expected = torch.autograd.functional.jacobian(function, point)
    close(func.jacfwd(function)(point), expected, 1e-8)
    close(func.jacrev(function)(point), expected, 1e-8)
    points = torch.stack([point, point + 0.1])
    close(func.vmap(function)(points), torch.stack([function(point) for point in points]), 1e-8)
    if name == "prediction in x":
        close(traced(function, point)(OTHER_TIMES), function(OTHER_TIMES), 1e-8)


def test_a_latent_model_refuses_by_name():
    model = sts.LatentGP(TIMES, TIMES % 3, sts.LocalLevelKernel(), sts.PoissonLikelihood())
    with pytest.raises(RuntimeError, match=r"LatentGP cannot run under torch\.func"):
        func.jacfwd(Prediction(model))(NEW_TIMES)


def test_vmap_over_series_that_leave_different_states_open():
    def log_likelihood(y):
        return sts.StructuralGP(TIMES, y, season, likelihood=likelihood, diffuse=True).log_likelihood()

    season = sts.DummySeasonalKernel(4)
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    series = torch.randn(3, len(TIMES))
    series[1, ::2] = torch.nan
    series[2, :3] = torch.nan
    close(func.vmap(log_likelihood)(series), torch.stack([log_likelihood(y) for y in series]), 1e-9)


def test_vmap_refuses_what_a_loop_refuses():
    prediction = Prediction(MODELS["stock"](targets()))
    with pytest.raises(ValueError, match=r"the time -3\.0, before origin"):
        func.vmap(prediction)(torch.tensor([[1.0, 2.0], [4.0, -3.0]]))


@every_problem
def test_the_engine_is_chosen_by_itself(name):
    function, point = problem(name, StockGP(TIMES, targets(), sts.LocalLevelKernel()))
    expected = torch.autograd.functional.jacobian(function, point)
    close(func.jacfwd(function)(point), expected, 1e-9)
    close(torch.autograd.functional.jacobian(function, point, vectorize=True), expected, 1e-9)
    with sts.settings.engine("sequential"), pytest.raises(ValueError, match=r"cannot run under torch\.func"):
        func.grad(function)(point)


def wrapped_tensors():
    gc.collect()
    return sum(type(item) is torch.Tensor and unwrapped(item) is not item for item in gc.get_objects())


def test_nothing_made_under_a_transform_is_kept(model):
    if isinstance(model, sts.StructuralGP):
        model.append([8.0], [1.0])
    loss, point = of_parameters(Loss(model))
    before = wrapped_tensors()
    func.grad(loss)(point)
    func.jacfwd(Prediction(model))(NEW_TIMES)
    func.vmap(Prediction(model))(NEW_TIMES[:, None])
    assert wrapped_tensors() == before


# torch.jit.trace


def traced(module, example):
    module(example)  # as for any GPyTorch model, the first prediction sets up the others
    return torch.jit.trace(module, example, check_trace=False)


def saved_and_loaded(trace):
    """Which shows that the trace calls no Python."""
    file = io.BytesIO()
    torch.jit.save(trace, file)
    file.seek(0)
    return torch.jit.load(file)


def test_a_trace_of_a_prediction_holds_for_other_times(model):
    prediction = Prediction(model)
    trace = saved_and_loaded(traced(prediction, NEW_TIMES))
    for x in (NEW_TIMES, OTHER_TIMES, TIMES[:3]):
        close(trace(x), prediction(x), 1e-9)
    with pytest.raises(torch.jit.Error, match="only for the shapes and dtypes of its example"):
        trace(TIMES[:5])
    for x in (-NEW_TIMES, NEW_TIMES * torch.nan):
        with pytest.raises(torch.jit.Error, match="does not hold for these inputs"):
            trace(x)


def test_a_trace_of_the_loss_holds_for_other_targets_and_parameters(model):
    loss = Loss(model)
    y = torch.randn(len(TIMES))
    trace = torch.jit.trace(loss, torch.randn(len(TIMES)), check_trace=False)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.rand_like(parameter)
    close(trace(y), loss(y), 1e-9)
    learned = list(model.parameters())
    actual, expected = (torch.autograd.grad(function(y), learned, materialize_grads=True) for function in (trace, loss))
    close(torch.cat([part.flatten() for part in actual]), torch.cat([part.flatten() for part in expected]), 1e-9)
    with pytest.raises(torch.jit.Error, match="does not hold for these inputs"):
        trace(y * torch.inf)


def test_a_trace_of_a_long_horizon_is_right_or_refuses():
    """The powers of an ARMA model's matrix take as many rounds as the longest step has binary digits."""
    prediction = Prediction(sts.StructuralGP(TIMES, targets(), sts.ARMAKernel(ar=[0.99])))
    trace = traced(prediction, torch.tensor([12.0]))
    close(trace(torch.tensor([13.0])), prediction(torch.tensor([13.0])), 1e-9)
    for time in (100.0, 12.5):
        with pytest.raises(torch.jit.Error, match="does not hold for these inputs"):
            trace(torch.tensor([time]))


def test_a_trace_of_a_dense_model_needs_float64():
    model = StockGP(TIMES, targets(), sts.LocalLevelKernel() + gpytorch.kernels.RQKernel())
    prediction = Prediction(model)
    close(traced(prediction, NEW_TIMES)(OTHER_TIMES), prediction(OTHER_TIMES), 1e-9)
    with pytest.raises(RuntimeError, match=r"Call model\.double\(\)"):
        traced(Prediction(model.float()), NEW_TIMES.float())


# torch.compile


def test_compile_leaves_the_compiled_engine_to_itself():
    model = StockGP(TIMES, targets(), sts.LocalLevelKernel(), mean=gpytorch.means.ConstantMean())
    loss = Loss(model)
    learned = list(model.parameters())
    compiled = torch.compile(loss, backend="aot_eager")
    for y in (targets(), torch.randn(len(TIMES))):
        close(compiled(y), loss(y), 1e-12)
        for pair in zip(torch.autograd.grad(compiled(y), learned), torch.autograd.grad(loss(y), learned), strict=True):
            close(*pair, 1e-12)

    for prediction in (Prediction(model), Prediction(sts.StructuralGP(TIMES, targets(), sts.LocalLevelKernel()))):
        compiled = torch.compile(prediction, backend="aot_eager")
        for x in (NEW_TIMES, OTHER_TIMES, TIMES[:5]):
            close(compiled(x), prediction(x), 1e-12)


def test_export_refuses_by_name():
    with pytest.raises(RuntimeError, match=r"torch\.export cannot record gpytorch_sts"):
        torch.export.export(Prediction(MODELS["diffuse"](targets())), (NEW_TIMES,), strict=False)
