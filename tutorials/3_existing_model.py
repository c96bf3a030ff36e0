# %% [markdown]
# # Make an existing GPyTorch model O(N)
#
# This is GPyTorch's usual regression model, with a smooth RBF trend and a quasi-periodic part. On 10,000 points,
# its dense covariance would take 800 MB.

# %%
import gpytorch
import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

import gpytorch_sts as sts


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
x = torch.arange(10_000) / 50
y = (x / 5).sin() + (1 + 0.5 * (x / 9).cos()) * (2 * torch.pi * x).sin().exp() + 0.3 * torch.randn_like(x)

periodic = PeriodicKernel().initialize(period_length=1.0, lengthscale=4.0)
periodic.raw_period_length.requires_grad_(False)
trend = ScaleKernel(RBFKernel().initialize(lengthscale=5.0))
season = ScaleKernel(periodic * MaternKernel(0.5).initialize(lengthscale=50.0))
kernel = trend + season

# %% [markdown]
# `as_state_space` returns a kernel with the same parameters and, to within its `tolerance` of 1e-9, the same
# covariance. Nothing else changes.

# %%
fast = sts.as_state_space(kernel)
through_states = fast(x[:300]) @ torch.eye(300)
print("largest difference:", (through_states - kernel(x[:300]).to_dense()).abs().max().item())

# %% [markdown]
# The training loop is GPyTorch's own, and it trains the original kernel's parameters.

# %%
model = Model(x, y, fast)
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
for _ in range(30):
    optimizer.zero_grad()
    loss = -mll(model(x), y)
    loss.backward()
    optimizer.step()
print("lengthscale of the trend:", trend.base_kernel.lengthscale.item())

# %%
test = torch.linspace(194, 206, 600)
with torch.no_grad():
    posterior = model.likelihood(model.eval()(test))

figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.plot(x[-300:], y[-300:], ".", color="0.3", ms=3)
ax.plot(test, posterior.mean)
ax.fill_between(test, *posterior.confidence_region(), alpha=0.25)
ax.set_title("The end of 10,000 points, and the posterior")
plt.show()
