# %% [markdown]
# # The Nile, as a Gaussian process and as a state-space model
#
# A level that moves as a random walk, seen through noise, is the simplest structural model. It is also a GP with the
# kernel `initial_variance + level_variance · min(s, t)`. One object gives both views.

# %%
import matplotlib.pyplot as plt
import torch

import gpytorch_sts as sts

years, flow = sts.datasets.nile()
model = sts.StructuralGP(years, flow, sts.LocalLevelKernel(), diffuse=True)
print(sts.fit(model).summary(standard_errors=True))

# %% [markdown]
# ## The GP view
#
# `predict` returns a GPyTorch `MultivariateNormal` at any times. Its samples come from a simulation smoother, in O(N).

# %%
times = torch.linspace(1871, 1990, 400, dtype=torch.float64)
posterior = model.predict(times)
torch.manual_seed(0)

figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.plot(years, flow, ".", color="0.3")
ax.plot(times, posterior.sample(torch.Size([3])).T, lw=0.7)
ax.fill_between(times, *posterior.confidence_region(), color="0.85", zorder=0)
ax.set(title="Three posterior samples of the level", ylabel="flow, 10⁸ m³")
plt.show()

# %% [markdown]
# ## The state-space view
#
# The filtered level uses the data up to each year, so it lags. The smoothed level uses them all. The auxiliary
# residuals say where the model is surprised: by one dry year, 1913, and by a lasting drop in 1899.

# %%
checks = model.diagnostics()
print(checks)

figure, (top, bottom) = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
top.plot(years, flow, ".", color="0.3")
top.plot(years, model.states(years, filtered=True).mean, label="filtered")
top.plot(years, model.states(years).mean, label="smoothed")
bottom.plot(years, checks.outlier_scores, ".", label="outlier score")
bottom.plot(years, checks.break_scores, label="level break score")
top.legend()
bottom.legend()
plt.show()
