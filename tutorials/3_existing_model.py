# %% [markdown]
# # Make an existing GPyTorch model O(N)
#
# This is GPyTorch's usual regression model, with a slow Matérn and a quasi-periodic part.

# %%
import gpytorch
import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, ScaleKernel

import gpytorch_sts as sts


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
x = torch.arange(10_000) / 50
y = (x / 5).sin() + (1 + 0.5 * (x / 9).cos()) * (2 * torch.pi * x).sin().exp() + 0.3 * torch.randn_like(x)

periodic = PeriodicKernel().initialize(period_length=1.0, lengthscale=4.0)
periodic.raw_period_length.requires_grad_(False)
kernel = ScaleKernel(MaternKernel(1.5)) + ScaleKernel(periodic * MaternKernel(0.5).initialize(lengthscale=50.0))

# %% [markdown]
# `as_state_space` returns a kernel with the same covariance and the same parameters. Nothing else changes.

# %%
fast = sts.as_state_space(kernel)
print("largest difference:", (fast(x[:300]) @ torch.eye(300) - kernel(x[:300]).to_dense()).abs().max().item())

model = Model(x, y, fast)
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
for _ in range(30):
    optimizer.zero_grad()
    loss = -mll(model(x), y)
    loss.backward()
    optimizer.step()

# %%
test = torch.linspace(194, 206, 600)
with torch.no_grad():
    posterior = model.likelihood(model.eval()(test))

figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.plot(x[-300:], y[-300:], ".", color="0.3", ms=3)
ax.plot(test, posterior.mean)
ax.fill_between(test, *posterior.confidence_region(), alpha=0.25)
ax.set_title("The end of 10,000 points, and the exact posterior")
plt.show()
