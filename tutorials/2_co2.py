# %% [markdown]
# # CO2 at Mauna Loa, decomposed and forecast
#
# Weekly readings, 59 of them missing. Times are in years, so the season's period is 1.

# %%
import matplotlib.pyplot as plt
import pandas as pd
import torch

import gpytorch_sts as sts

years, co2 = sts.datasets.co2()
kernel = sts.SmoothTrendKernel() + sts.SeasonalKernel(1.0, harmonics=3) + sts.ExponentialKernel(name="weather")
model = sts.StructuralGP(years, co2, kernel, diffuse=True)
print(sts.fit(model))

# %% [markdown]
# `decompose` gives the posterior of each component, and `states` that of the states inside them, such as the slope.

# %%
times = torch.linspace(1990, 2007, 900, dtype=torch.float64)
parts, states = model.decompose(times), model.states(times)
slope = states.names.index("trend.slope")
panels = {name: (part.mean, part.stddev) for name, part in parts.items()}
panels["slope, per year"] = states.mean[:, slope], states.stddev[:, slope]

figure, axes = plt.subplots(4, figsize=(8, 7), sharex=True, layout="constrained")
for ax, (name, (mean, deviation)) in zip(axes, panels.items(), strict=True):
    ax.plot(times, mean)
    ax.fill_between(times, mean - 2 * deviation, mean + 2 * deviation, alpha=0.25)
    ax.set_ylabel(name)
plt.show()

# %% [markdown]
# ## With dates, and no choices to make
#
# `forecast` reads the frequency and the season from the index. A backtest shows whether to believe its intervals.

# %%
dates = pd.date_range("1958-03-29", periods=len(co2), freq="7D")
monthly = pd.Series(co2.numpy(), dates, name="CO2, ppm").resample("MS").mean()["1980":]
result = sts.forecast(monthly, 60)
print(result.summary())
result.plot()
plt.show()

trial = sts.backtest(monthly, 12, windows=8)
print(f"mean absolute error {(trial['mean'] - trial.y).abs().mean():.2f} ppm")
print(f"inside the 95% interval: {trial.y.between(trial.lower, trial.upper).mean():.0%}")
