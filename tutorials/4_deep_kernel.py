# %% [markdown]
# # A deep kernel
#
# Demand depends on the temperature in some unknown way, on top of a level that wanders. A network turns the
# temperature into features, and the kernel takes them as regressors. Gradients reach the network, and it is all O(N).

# %%
import gpytorch
import matplotlib.pyplot as plt
import torch

import gpytorch_sts as sts

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
time = torch.arange(5000.0)
temperature = (time / 58).sin() + 0.5 * torch.randn(5000)
level = 0.05 * torch.randn(5000).cumsum(0)
y = level + 2 * (temperature - 0.3).abs() + 0.3 * torch.randn(5000)
x = torch.stack([time, temperature], -1)


class DeepModel(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.network = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))
        self.covar_module = sts.LocalLevelKernel(level_variance=0.1) + sts.RegressionKernel(active_dims=[1, 2])

    def forward(self, x):
        features = torch.cat([x[:, :1], self.network(x[:, 1:])], -1)  # time stays the first column
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.covar_module(features))


model = DeepModel(x, y)
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
losses = []
for _ in range(150):
    optimizer.zero_grad()
    loss = -mll(model(x), y)
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

# %% [markdown]
# Predicting at the last time for a range of temperatures shows the response that was learned.

# %%
grid = torch.linspace(-2, 2, 100)
with torch.no_grad():
    response = model.eval()(torch.stack([time[-1].expand(100), grid], -1))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
left.plot(losses)
left.set(xlabel="step", ylabel="loss")
right.plot(grid, response.mean, label="learned")
right.fill_between(grid, *response.confidence_region(), alpha=0.25)
right.plot(grid, level[-1] + 2 * (grid - 0.3).abs(), "--", label="true")
right.set(xlabel="temperature", ylabel="demand")
right.legend()
plt.show()
