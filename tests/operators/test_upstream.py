"""linear_operator's own test cases. Their tolerances are wide; the tight comparisons are in the other files."""

import unittest

import torch
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase, RectangularLinearOperatorTestCase

import gpytorch_sts as sts
from gpytorch_sts.operators.posterior import PosteriorOperator
from gpytorch_sts.operators.prior import CrossOperator, PriorOperator


def leaves(operator):
    """The test cases copy operators, and compare the gradients of their tensors."""
    tensors = [tensor.detach().clone().requires_grad_(tensor.requires_grad) for tensor in operator.representation()]
    return operator.representation_tree()(*tensors)


def kernel(batch):
    return sts.LocalLevelKernel(initial_variance=0.3, level_variance=0.1, batch_shape=batch) + sts.DampedCosineKernel(
        variance=0.5, period=3, batch_shape=batch
    )


class _Square(LinearOperatorTestCase):
    seed, batch, should_test_sample = 0, (), True
    should_call_cg = should_call_lanczos = should_call_lanczos_diagonalization = False  # nothing here is iterative

    def create_linear_op(self):
        noise = torch.rand(*self.batch, 5).add(0.5).requires_grad_()
        return leaves(kernel(self.batch)(3 * torch.rand(*self.batch, 5, 1)).add_diagonal(noise))

    def evaluate_linear_op(self, operator):
        assert isinstance(operator, PriorOperator | PosteriorOperator)
        return operator.to_dense()


class TestPrior(_Square, unittest.TestCase):
    pass


class TestBatchedPrior(_Square, unittest.TestCase):
    batch = (3,)


class TestTwiceBatchedPrior(_Square, unittest.TestCase):
    batch = (2, 3)


class TestPosterior(_Square, unittest.TestCase):
    def create_linear_op(self):
        model = sts.StructuralGP(3 * torch.rand(8), torch.randn(*self.batch, 8), kernel(self.batch))
        return leaves(model.predict(4 * torch.rand(5), observation_noise=True).lazy_covariance_matrix)


class TestBatchedPosterior(TestPosterior):
    batch = (3,)


class TestCross(RectangularLinearOperatorTestCase, unittest.TestCase):
    seed, batch = 0, ()

    def create_linear_op(self):
        return leaves(kernel(self.batch)(3 * torch.rand(*self.batch, 5, 1), 3 * torch.rand(6, 1)).evaluate_kernel())

    def evaluate_linear_op(self, operator):
        assert isinstance(operator, CrossOperator)
        return operator.to_dense()


class TestBatchedCross(TestCross):
    batch = (3,)
