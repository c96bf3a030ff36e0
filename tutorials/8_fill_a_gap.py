# %% [markdown]
# # One series fills a gap in another
#
# Two thermometers, one in a valley and one on a hill, are read every hour. They share the daily cycle, and their
# weather is much the same. The one on the hill fails for six days. The data are simulated, so we know what it missed.

# %%
import matplotlib.pyplot as plt
import torch

import gpytorch_sts as sts

torch.manual_seed(1)
days = torch.arange(24 * 20, dtype=torch.float64) / 24
shocks = torch.randn(len(days), 2, dtype=torch.float64)
weather = torch.stack([0.4 * shocks[:, 0], 0.48 * shocks[:, 0] + 0.1 * shocks[:, 1]], -1).cumsum(0)
daily = -torch.cos(2 * torch.pi * days)[:, None] * torch.tensor([4.0, 2.0])
truth = torch.tensor([14.0, 8.0]) + weather + daily

readings = truth + 0.3 * torch.randn_like(truth)
gap = (days >= 7) & (days < 13)
readings[gap, 1] = torch.nan

# %% [markdown]
# ## The model
#
# Each place has a level of its own, and the two levels' shocks are correlated: that is a `CorrelatedKernel`. There is
# one daily cycle, which each place sees times its loading: that is a `SharedKernel`. The noise is independent.

# %%
level = sts.CorrelatedKernel(sts.LocalLevelKernel(name="weather"), num_tasks=2)
cycle = sts.SharedKernel(sts.SeasonalKernel(1.0, 1, seasonal_variance=0, name="daily"), num_tasks=2)
noise = sts.CorrelatedGaussianLikelihood(2, rank=0)
model = sts.MultitaskStructuralGP(days, readings, level + cycle, likelihood=noise, diffuse=True)
sts.fit(model)
print(f"The correlation of the weather is {level.correlation[0, 1]:.2f}.")
print(f"The hill sees {cycle.loadings[1]:.2f} of the valley's daily cycle.")

# %% [markdown]
# ## The gap
#
# On its own, the hill's series can only bridge the gap with a straight line and the daily cycle. With the valley's, it
# follows the weather, and its interval is far narrower.

# %%
kernel = sts.LocalLevelKernel() + sts.SeasonalKernel(1.0, 1, seasonal_variance=0)
single = sts.StructuralGP(days, readings[:, 1], kernel, diffuse=True)
sts.fit(single)
posteriors = {"alone": single.predict(days), "with the valley": model.predict(days)[:, 1]}

figure, axes = plt.subplots(2, figsize=(8, 5), sharex=True, sharey=True, layout="constrained")
for ax, (name, posterior) in zip(axes, posteriors.items(), strict=True):
    error = (posterior.mean - truth[:, 1])[gap].square().mean().sqrt()
    ax.fill_between(days, *posterior.confidence_region(), color="0.85")
    ax.plot(days, posterior.mean, label="estimate")
    ax.plot(days[gap], truth[gap, 1], ".", color="0.2", markersize=3, label="what was missed")
    ax.set(title=f"The hill, {name}: off by {error:.1f} °C in the gap", ylabel="°C")
axes[0].legend()
axes[1].set(xlabel="day")
plt.show()

# %% [markdown]
# ## The components
#
# `decompose` gives each component as each output sees it.

# %%
components = model.decompose(days)
figure, axes = plt.subplots(2, figsize=(8, 4), sharex=True, layout="constrained")
for ax, (name, component) in zip(axes, components.items(), strict=True):
    ax.plot(days, component.mean, label=["valley", "hill"])
    ax.set(title=name, ylabel="°C")
axes[0].legend()
axes[1].set(xlabel="day")
plt.show()
