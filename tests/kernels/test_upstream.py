"""GPyTorch's own test case for kernels."""

import unittest

import torch
from gpytorch import kernels as stock
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

import gpytorch_sts as sts

LOW = -10.0  # the test case draws standard normal times


class _Case(BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return type(self).make(**kwargs)


class _OnAGrid(_Case):
    """ARMA is defined on a grid only, so the times are rounded."""

    def create_data_no_batch(self):
        return super().create_data_no_batch().mul(3).round()

    def create_data_single_batch(self):
        return super().create_data_single_batch().mul(3).round()

    def create_data_double_batch(self):
        return super().create_data_double_batch().mul(3).round()


def case(make, base=_Case):
    return type("Case", (base, unittest.TestCase), {"make": make})


TestLocalLevel = case(lambda **kw: sts.LocalLevelKernel(origin=LOW, **kw))
TestLinearTrend = case(lambda **kw: sts.LinearTrendKernel(origin=LOW, **kw))
TestSmoothTrend = case(lambda **kw: sts.SmoothTrendKernel(origin=LOW, knots=torch.arange(-3.0, 2), **kw))
TestLocalLinearTrend = case(lambda **kw: sts.LocalLinearTrendKernel(origin=LOW, step=0.5, **kw))
TestDampedTrend = case(lambda **kw: sts.DampedTrendKernel(origin=LOW, **kw))
TestCycle = case(lambda **kw: sts.CycleKernel(origin=LOW, damping=0.9, **kw))
TestSeasonal = case(lambda **kw: sts.SeasonalKernel(4, origin=LOW, **kw))
TestDummySeasonal = case(lambda **kw: sts.DummySeasonalKernel(4, origin=LOW, **kw))
TestRegression = case(sts.RegressionKernel)
TestDynamicRegression = case(lambda **kw: sts.DynamicRegressionKernel(origin=LOW, **kw))
TestARMA = case(lambda **kw: sts.ARMAKernel(ar=[0.5], ma=[0.3], **kw), _OnAGrid)
TestCARMA = case(lambda **kw: sts.CARMAKernel(order=(2, 1), **kw))
TestExponential = case(sts.ExponentialKernel)
TestDampedCosine = case(sts.DampedCosineKernel)
TestSum = case(lambda **kw: sts.LocalLevelKernel(origin=LOW, **kw) + stock.ScaleKernel(sts.ExponentialKernel(**kw)))
TestProduct = case(lambda **kw: sts.LocalLevelKernel(origin=LOW, **kw) * sts.DampedCosineKernel(**kw))
