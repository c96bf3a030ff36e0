# %% [markdown]
# # Fully Bayesian parameters with Pyro
#
# `fit` finds the best variances, and a forecast then treats them as known. With a short series they are far from
# known. Here NUTS draws them from their posterior, and the forecast averages over the draws. The hidden level is
# integrated out exactly, so the sampler has only two numbers to explore.
#
# This needs `pip install pyro-ppl`.

# %%
import gpytorch
import matplotlib.pyplot as plt
import pyro
import torch
from gpytorch.priors import LogNormalPrior
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide

import gpytorch_sts as sts

torch.set_default_dtype(torch.float64)
pyro.set_rng_seed(0)
years, flow = sts.datasets.nile()
flow = flow / 100

# %% [markdown]
# Give a prior to each parameter that should be drawn. The others keep their values. `pyro_sample_from_prior` returns
# a copy of the model with drawn parameters, and its log-likelihood completes the program.

# %%
kernel = sts.LocalLevelKernel(level_variance_prior=LogNormalPrior(-2.0, 1.5))
likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_prior=LogNormalPrior(0.0, 1.5))
model = sts.StructuralGP(years, flow, kernel, likelihood=likelihood, diffuse=True)


def program():
    drawn = model.pyro_sample_from_prior()
    pyro.factor("flow", drawn.log_likelihood())


# %% [markdown]
# This chain is short, so that the page is quick to run. For real work, take a thousand draws or more, and check the
# `n_eff` and `r_hat` of the summary.

# %%
mcmc = MCMC(NUTS(program, max_tree_depth=3), num_samples=100, warmup_steps=40, disable_progbar=True)
mcmc.run()
mcmc.summary()
draws = mcmc.get_samples()

# %% [markdown]
# The same program serves for variational inference, which is quicker and approximate.

# %%
guide = autoguide.AutoMultivariateNormal(program)
svi = SVI(program, guide, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.99}), Trace_ELBO())
for _ in range(200):
    svi.step()
for name, quantiles in guide.quantiles([0.05, 0.5, 0.95]).items():
    print(name, quantiles.flatten())

# %% [markdown]
# `pyro_load_from_samples` turns the model into a batch, with one series for each draw. The forecast is the mixture of
# their forecasts: its variance is their mean variance plus the variance of their means.

# %%
model.pyro_load_from_samples(draws)
times = torch.arange(1871.0, 2001.0)
with torch.no_grad():
    levels = model.predict(times)
mean = levels.mean.mean(0)
deviation = (levels.variance.mean(0) + levels.mean.var(0)).sqrt()

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), width_ratios=[1, 2], layout="constrained")
left.loglog(kernel.level_variance.detach(), likelihood.noise.detach().flatten(), ".")
left.set(xlabel="level variance", ylabel="noise variance", title="Draws from the posterior")
right.plot(years, flow, ".", color="0.3")
right.plot(times, levels.mean[::10].T, color="C0", linewidth=0.6)
right.fill_between(times, mean - 2 * deviation, mean + 2 * deviation, alpha=0.25)
right.set(xlabel="year", ylabel="flow in 10¹⁰ m³", title="The level under ten draws, and the band of all")
plt.show()
