# %% [markdown]
# # Outliers
#
# Under Gaussian noise, one wrong value drags the level towards it, and inflates the noise everywhere. Student's t has
# heavy tails, so it can put such a value down to chance. Here six years of the Nile's flow get a slip of the pen.

# %%
import gpytorch
import matplotlib.pyplot as plt

import gpytorch_sts as sts

years, flow = sts.datasets.nile()
spoiled = flow.clone()
spoiled[[10, 45, 80]] *= 3
spoiled[[20, 60, 61]] /= 10

clean = sts.StructuralGP(years, flow, sts.LocalLevelKernel(), diffuse=True)
gaussian = sts.StructuralGP(years, spoiled, sts.LocalLevelKernel(), diffuse=True)
likelihood = gpytorch.likelihoods.StudentTLikelihood()
robust = sts.LatentGP(years, spoiled, sts.LocalLevelKernel(), likelihood, diffuse=True)
sts.fit(clean)
sts.fit(gaussian)
print(sts.fit(robust))

# %% [markdown]
# ## The level
#
# The robust level stays close to the one from the clean data, and keeps the drop of 1899. The degrees of freedom are
# learned too. GPyTorch keeps them above 2, and a `deg_free_constraint` can allow still heavier tails.

# %%
figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.plot(years, spoiled, ".", color="0.3")
for name, model in {"clean data": clean, "Gaussian": gaussian, "Student's t": robust}.items():
    level = model.predict(years).mean
    ax.plot(years, level, label=name)
    print(f"{name}: at most {(level - clean.predict(years).mean).abs().max():.0f} from the clean level")
ax.set(ylabel="flow, 10⁸ m³", ylim=(0, 1600))
ax.legend()
plt.show()

# %% [markdown]
# ## Which points were set aside?
#
# Each observation has a weight: about 1 if it is ordinary, and near 0 if the model all but ignores it.

# %%
weights = robust.weights()
for row in weights.argsort()[:7]:
    print(f"{years[row]:.0f}: weight {weights[row]:.3f}, {'spoiled' if spoiled[row] != flow[row] else 'as recorded'}")

figure, ax = plt.subplots(figsize=(8, 2.4), layout="constrained")
ax.vlines(years, 0, weights)
ax.set(ylabel="weight")
plt.show()
