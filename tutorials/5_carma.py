# %% [markdown]
# # Irregular times with CARMA
#
# ARMA needs a grid. CARMA is its continuous-time counterpart, and takes any times. Here a noisy oscillator is seen at
# random times, with a break in the middle.

# %%
import matplotlib.pyplot as plt
import torch

import gpytorch_sts as sts

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
truth = sts.CARMAKernel(ar=[0.2, 1.0], ma=[0.5], variance=1.0)
times = 300 * torch.rand(700)
times = times[(times - 150).abs() > 8]
y = truth(times).add_jitter(0.1).zero_mean_mvn_samples(1)[0].detach()

# %% [markdown]
# The order `(2, 1)` gives two coefficients in `ar` and one in `ma`. The true ones are 0.2, 1 and 0.5.

# %%
kernel = sts.CARMAKernel(order=(2, 1))
model = sts.StructuralGP(times, y, kernel)
print(sts.fit(model, restarts=2).summary(standard_errors=True))

# %% [markdown]
# The posterior carries the phase into the break, and the spectral density shows the oscillation.

# %%
test = torch.linspace(120, 180, 500)
posterior = model.predict(test)
near = (times - 150).abs() < 30
omega = torch.logspace(-1, 1, 300)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), width_ratios=[2, 1], layout="constrained")
left.plot(times[near], y[near], ".", color="0.3")
left.plot(test, posterior.mean)
left.fill_between(test, *posterior.confidence_region(), alpha=0.25)
left.set_xlabel("time")
with torch.no_grad():
    right.loglog(omega, kernel.spectral_density(omega), label="fitted")
    right.loglog(omega, truth.spectral_density(omega), "--", label="true")
right.set(xlabel="angular frequency", ylabel="spectral density")
right.legend()
plt.show()
