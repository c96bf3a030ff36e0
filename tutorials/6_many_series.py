# %% [markdown]
# # Many series
#
# `forecast_many` takes a long frame. Series may differ in length, and one that fails does not stop the others.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gpytorch_sts as sts

rng = np.random.default_rng(0)
months = np.arange(72)
seasons = rng.uniform(0, 12, (12, 1)) * np.sin(np.pi * months / 6 + rng.uniform(0, 6, (12, 1)))
sales = 100 + rng.normal(0.2, 1.5, (12, 72)).cumsum(1) + seasons + rng.normal(0, 2, (12, 72))
sales[1, :30] = np.nan  # opened later
wide = pd.DataFrame(sales.T, pd.date_range("2019", periods=72, freq="MS", name="ds")).add_prefix("shop ")
frame = wide.assign(closed=np.nan).reset_index().melt("ds", var_name="unique_id", value_name="y")

result = sts.forecast_many(frame, 18, level=80)
print(result.dropna(subset="error").groupby("unique_id").error.first())

figure, axes = plt.subplots(2, 2, figsize=(9, 5), sharex=True, layout="constrained")
for ax, name in zip(axes.flat, wide, strict=False):
    rows = result[result.unique_id == name]
    ax.plot(wide.index, wide[name], color="0.3", lw=1)
    ax.plot(rows.ds, rows["mean"])
    ax.fill_between(rows.ds, rows.lower, rows.upper, alpha=0.25)
    ax.set_title(name)
plt.show()

# %% [markdown]
# On a cluster, pass `client=dask.distributed.Client(...)`. The frame may then be a Dask frame too.
#
# ## Regressors
#
# Two of the shops run a promotion now and then, which sells 25 more. The column that says so is named in `regressors`,
# and `future` holds its values over the horizon. Here only the first shop plans one, in the second month.

# %%
two_shops = frame[frame.unique_id.isin(["shop 0", "shop 2"])].copy()
two_shops["promotion"] = rng.random(len(two_shops)) < 0.1
two_shops["y"] += 25 * two_shops["promotion"]
plans = pd.DataFrame(
    {
        "unique_id": np.repeat(["shop 0", "shop 2"], 3),
        "ds": np.tile(pd.date_range("2025", periods=3, freq="MS"), 2),
        "promotion": [False, True, False, False, False, False],
    }
)
print(sts.forecast_many(two_shops, 3, regressors=["promotion"], future=plans))

# %% [markdown]
# ## One model of your own for all of them
#
# With a `batch_shape`, each series has its own parameters, and `fit` treats each as a problem of its own.

# %%
kernel = sts.LocalLevelKernel(batch_shape=[12]) + sts.SeasonalKernel(12, harmonics=1, batch_shape=[12])
fitted = sts.fit(sts.StructuralGP(months, sales, kernel, diffuse=True))
print(fitted)

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
noise = fitted.parameters["likelihood.noise"]
error = fitted.standard_errors()["likelihood.noise"]
ax.errorbar(range(12), noise[:, 0], 2 * error[:, 0], fmt="o", label="estimate ± 2 standard errors")
ax.axhline(4, color="0.3", ls="--", label="true")
ax.set(xlabel="shop", ylabel="noise variance")
ax.legend()
plt.show()
