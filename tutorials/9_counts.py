# %% [markdown]
# # Counts
#
# A small shop sells a few units a day, more at weekends, and more during promotions. Many days are zero, so a Gaussian
# model would forecast negative sales. `LatentGP` puts the same components on the log of the rate.

# %%
import matplotlib.pyplot as plt
import torch

import gpytorch_sts as sts

torch.manual_seed(0)
days = torch.arange(238.0)
promotion = (days % 45 > 38).to(days.dtype)
level = 0.3 + (0.06 * torch.randn(238)).cumsum(0)
rate = torch.exp(level + 0.5 * torch.cos(2 * torch.pi * days / 7) + 0.8 * promotion)
sales = torch.poisson(rate * torch.distributions.Gamma(2.0, 2.0).sample([238]))  # customers come in groups
x = torch.stack([days, promotion], -1)
past = days < 210


def fitted(likelihood):
    kernel = (
        sts.LocalLevelKernel(active_dims=[0])
        + sts.SeasonalKernel(7, harmonics=1, seasonal_variance=0, active_dims=[0])
        + sts.RegressionKernel(active_dims=[1], name="promotion")
    )
    model = sts.LatentGP(x[past], sales[past], kernel, likelihood, diffuse=True)
    print(sts.fit(model), end="\n\n")
    return model


# %% [markdown]
# ## Poisson or negative binomial?
#
# A Poisson count has a variance equal to its mean. These sales vary more, and the Poisson model can only explain that
# by a level that jumps about. The negative binomial has a parameter for it, and a far better AIC.

# %%
poisson = fitted(sts.PoissonLikelihood())
model = fitted(sts.NegativeBinomialLikelihood())
for name, candidate in {"Poisson": poisson, "negative binomial": model}.items():
    density = candidate.log_predictive_density(x[~past], sales[~past]).mean()
    print(f"{name}: held-out log density {density:.2f} a day")

# %% [markdown]
# Quantile residuals are standard normal under the right model, even where most counts are 0, 1 or 2.

# %%
print(model.diagnostics())

# %% [markdown]
# ## The effect of a promotion
#
# Components add on the log scale, so each one multiplies the rate. The true factor is exp(0.8), or 2.2.

# %%
states = model.states(x[:1])
effect = states.mean[0, -1] + 1.96 * states.stddev[0, -1] * torch.tensor([0.0, -1.0, 1.0])
print("a promotion multiplies sales by {:.1f} ({:.1f} to {:.1f})".format(*effect.exp()))

# %% [markdown]
# ## Forecasts
#
# `expected` gives the mean of the sales. `sample` gives whole paths, so it also answers questions about sums, such as
# how much stock will last four weeks.

# %%
paths = model.sample(x[~past], 2000)
print(f"stock that lasts in 95% of paths: {paths.sum(-1).quantile(0.95):.0f}; sold: {sales[~past].sum():.0f}")

figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.plot(days, sales, ".", color="0.3")
ax.plot(days, model.expected(x), label="expected sales")
ax.fill_between(days[~past], *paths.quantile(torch.tensor([0.05, 0.95]), 0), color="0.85", zorder=0, label="90%")
ax.set(xlabel="day", ylabel="units", xlim=(100, 238))
ax.legend()
plt.show()
