"""A wrapped kernel behaves like the one inside."""

import pickle

import pytest
import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.priors import GammaPrior, UniformPrior

import gpytorch_sts as sts
from tests.tools import close

X = torch.stack([torch.arange(8.0), torch.arange(8.0).sqrt()], -1)
T = X[:, 0]


def scaled_matern(**kwargs):
    return stock.ScaleKernel(stock.MaternKernel(**kwargs))


def in_a_model(kernel):
    return sts.StructuralGP(X if kernel.active_dims is not None else T, T.sin(), kernel).covar_module


every_wrapper = pytest.mark.parametrize("wrap", [sts.as_state_space, in_a_model])

EDITS = {
    "attribute": lambda k: setattr(k, "outputscale", 9.0),
    "attribute of the base": lambda k: setattr(k.base_kernel, "lengthscale", 3.0),
    "the base": lambda k: setattr(k, "base_kernel", stock.MaternKernel(0.5)),
    "raw parameter": lambda k: setattr(k, "raw_outputscale", torch.nn.Parameter(torch.tensor(2.0))),
    "initialize": lambda k: k.initialize(outputscale=4.0, **{"base_kernel.lengthscale": 0.3}),
    "initialize raw": lambda k: k.initialize(raw_outputscale=torch.tensor(4.0)),
    "constraint": lambda k: k.register_constraint("raw_outputscale", Interval(5, 7)),
    "prior": lambda k: (k.register_prior("p", UniformPrior(3, 3 + 1e-12), "outputscale"), k.sample_from_prior("p")),
}


@every_wrapper
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_edit_does_what_it_does_to_the_stock_kernel(wrap, edit):
    plain, wrapped = scaled_matern(), wrap(scaled_matern())
    edit(plain)
    edit(wrapped)
    assert not torch.allclose(plain(T).to_dense(), scaled_matern()(T).to_dense())
    close(wrapped(T).to_dense(), plain(T).to_dense(), 1e-9)
    close(wrapped.outputscale, plain.outputscale, 1e-9)
    assert list(wrapped.state_dict()) == [f"kernels.0.{key}" for key in plain.state_dict()]
    assert wrapped.constraint_for_parameter_name("raw_outputscale") is wrapped.kernels[0].raw_outputscale_constraint


@every_wrapper
def test_the_names_that_every_kernel_has_are_those_of_the_one_inside(wrap):
    wrapped = wrap(stock.MaternKernel(1.5, ard_num_dims=1, active_dims=[1]))
    wrapped.lengthscale = 2.5
    for kernel in (wrapped, pickle.loads(pickle.dumps(wrapped))):
        assert kernel.lengthscale.item() == pytest.approx(2.5) == kernel.kernels[0].lengthscale.item()
        assert (kernel.has_lengthscale, kernel.ard_num_dims, kernel.nu) == (True, 1, 1.5)
        assert kernel.active_dims.tolist() == [1]
    for tree in (wrapped, stock.ScaleKernel(wrapped).initialize(outputscale=1.0)):
        close(tree(X).to_dense(), wrapped.kernels[0](X).to_dense(), 1e-9)
    wrapped.active_dims = torch.tensor([0])
    close(wrapped(X).to_dense(), stock.MaternKernel(1.5).initialize(lengthscale=2.5)(T).to_dense(), 1e-9)


def test_methods_and_settings_reach_the_kernel_inside():
    mixture = stock.SpectralMixtureKernel(2)
    sts.as_state_space(mixture).initialize_from_data(T, 6 * T)
    close(mixture.mixture_weights, (3 * T).std().expand(2), 1e-9)
    level = sts.LocalLevelKernel()
    wrapped = sts.as_state_space(level, tolerance=1e-6).fix("level_variance")
    wrapped.origin = -2.0
    assert level.origin == wrapped.origin == -2 and not level.raw_level_variance.requires_grad


def test_paths_through_the_wrapper_and_through_a_stock_sum_both_lead_to_the_part():
    total = scaled_matern() + scaled_matern()
    wrapped = sts.as_state_space(total)
    wrapped.initialize(**{"kernels.0.outputscale": 2.0, "kernels.0.kernels.1.outputscale": 3.0})
    wrapped.initialize(**{"kernels.1.base_kernel.lengthscale": 4.0})
    values = [part.outputscale.item() for part in total.kernels] + [total.kernels[1].base_kernel.lengthscale.item()]
    assert values == pytest.approx([2, 3, 4])
    wrapped.register_prior("p", GammaPrior(1.0, 1.0), lambda m: m.kernels[0].kernels[1].outputscale)
    assert [closure(owner).item() for _, owner, _, closure, _ in wrapped.named_priors()] == pytest.approx([3])


@pytest.mark.parametrize("name", ["outputscale", "lengthscale", "level_variance", "origin"])
def test_a_name_that_would_do_nothing_is_refused_with_the_way_to_it(name):
    for kernel in (
        sts.LocalLevelKernel() + scaled_matern(),
        sts.as_state_space(scaled_matern() + sts.LocalLevelKernel()),
    ):
        with pytest.raises((AttributeError, RuntimeError), match=rf"kernels\[\d\].*{name}|no lengthscale"):
            setattr(kernel, name, 2.0)
    with pytest.warns(UserWarning, match="changes nothing"):
        kernel.outputscal = 2.0


@every_wrapper
def test_a_name_that_is_set_on_the_stock_sum_inside_is_reported(wrap):
    wrapped = wrap(scaled_matern() + scaled_matern())
    wrapped.kernels[0].outputscale = 9.0
    with pytest.warns(UserWarning, match=r"changes nothing.*kernels\[0\]\.kernels\[0\]\.outputscale"):
        wrapped(T).to_dense()
