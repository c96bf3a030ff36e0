"""Importing the package changes nothing for a model that holds none of its kernels."""

import subprocess
import sys

STOCK_MODELS = """
import hashlib, warnings, gpytorch, torch
from gpytorch import kernels as K, likelihoods as L, distributions as D, mlls
warnings.simplefilter("ignore")

class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernels, covariance):
        many = y.dim() == 2
        super().__init__(x, y, L.MultitaskGaussianLikelihood(2) if many else L.GaussianLikelihood())
        self.kernels, self.covariance = torch.nn.ModuleList(kernels), covariance
        self.normal = D.MultitaskMultivariateNormal if many else D.MultivariateNormal
    def forward(self, x):
        return self.normal(torch.zeros(len(x), *self.train_targets.shape[1:]), self.covariance(*self.kernels, x))

def bits():
    torch.manual_seed(0)
    digest = hashlib.sha256()
    for count in (40, 820):
        x, y, root = torch.rand(count), torch.randn(count), lambda k, x: k(x)
        models = [
            Model(x, y, [K.ScaleKernel(K.MaternKernel()) + K.ScaleKernel(K.RBFKernel() * K.CosineKernel())], root),
            Model(x, y, [K.MaternKernel(), K.LinearKernel()], lambda a, b, x: a(x) * b(x) + a(x) + 2 * b(x)),
            Model(x[:30], torch.randn(30, 2), [K.MultitaskKernel(K.MaternKernel(), 2)], root),
        ]
        for model in models[: 3 if count < 800 else 1]:
            losses = [mlls.ExactMarginalLogLikelihood] + [mlls.LeaveOneOutPseudoLikelihood] * (model is models[0])
            prior = model(*model.train_inputs)
            results = [loss(model.likelihood, model)(prior, model.train_targets) for loss in losses]
            results += torch.autograd.grad(sum(results), list(model.parameters()))
            for _ in range(2):
                posterior = model.eval()(torch.rand(5))
                results += [posterior.mean, posterior.variance, posterior.rsample()]
            for result in results:
                digest.update(result.detach().numpy().tobytes())
    return digest.hexdigest()

before = bits()
import gpytorch_sts
print(before, bits())
"""


def test_stock_models_give_the_same_bits_after_the_import():
    before, after = subprocess.check_output([sys.executable, "-c", STOCK_MODELS], text=True).split()
    assert before == after
