# %% [markdown]
# # Many series
#
# `forecast_many` takes a long frame. Series may differ in length, and one that fails does not stop the others.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gpytorch_sts as sts

rng, months = np.random.default_rng(0), np.arange(72)
seasons = rng.uniform(0, 12, (12, 1)) * np.sin(np.pi * months / 6 + rng.uniform(0, 6, (12, 1)))
sales = 100 + rng.normal(0.2, 1.5, (12, 72)).cumsum(1) + seasons + rng.normal(0, 2, (12, 72))
sales[1, :30] = np.nan  # opened later
wide = pd.DataFrame(sales.T, pd.date_range("2019", periods=72, freq="MS", name="ds")).add_prefix("shop ")
frame = wide.assign(closed=np.nan).reset_index().melt("ds", var_name="unique_id", value_name="y")

result = sts.forecast_many(frame, 18, level=80)
print(result.dropna(subset="error").groupby("unique_id").error.first())

figure, axes = plt.subplots(2, 2, figsize=(9, 5), sharex=True, layout="constrained")
for ax, name in zip(axes.flat, wide, strict=False):
    own = result[result.unique_id == name]
    ax.plot(wide.index, wide[name], color="0.3", lw=1)
    ax.plot(own.ds, own["mean"])
    ax.fill_between(own.ds, own.lower, own.upper, alpha=0.25)
    ax.set_title(name)
plt.show()

# %% [markdown]
# On a cluster, pass `client=dask.distributed.Client(...)`. The frame may then be a Dask frame too.
#
# ## One model of your own for all of them
#
# With a `batch_shape`, each series has its own parameters, and `fit` treats each as a problem of its own.

# %%
kernel = sts.LocalLevelKernel(batch_shape=[12]) + sts.SeasonalKernel(12, harmonics=1, batch_shape=[12])
fitted = sts.fit(sts.StructuralGP(months, sales, kernel, diffuse=True))
print(fitted)

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
noise, error = fitted.parameters["likelihood.noise"], fitted.standard_errors()["likelihood.noise"]
ax.errorbar(range(12), noise[:, 0], 2 * error[:, 0], fmt="o", label="estimate ± 2 standard errors")
ax.axhline(4, color="0.3", ls="--", label="true")
ax.set(xlabel="shop", ylabel="noise variance")
ax.legend()
plt.show()
