"""Compare LatentGP with KFAS, with importance sampling and with exact quadrature.

    python scripts/references.py FOLDER [CASE ...]

FOLDER holds references.json and the data files that it names. They are not part of this project. The script prints each
error beside its limit, and fails if one is over.
"""

import argparse
import json
import sys
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch

import gpytorch_sts as sts

LIKELIHOODS = {
    "poisson": sts.PoissonLikelihood,
    "binomial": sts.BinomialLikelihood,
    "negative_binomial": sts.NegativeBinomialLikelihood,
    "gamma": sts.GammaLikelihood,
}


class Report:
    def __init__(self):
        self.failures = 0

    def add(self, case, what, error, limit):
        passed = float(error) <= limit
        self.failures += not passed
        print(f"{case:<26}{what:<44}{float(error):>10.3g}  limit {limit:<7g}{'' if passed else 'OVER'}", flush=True)


def column(values):
    return torch.tensor(values, dtype=torch.float64).flatten()


def rows_of(reference):
    """Counted from 0."""
    return torch.tensor(reference["rows"]) - 1


class Case:
    """One specification as a model. `owners` says which module's attribute each named parameter is."""

    def __init__(self, folder, reference, method, given=True):
        self.specification = specification = reference["specification"]
        self.values = reference["parameters"] if given else {}
        self.owners = {}
        count = specification["n"]
        rows = count + specification["horizon"]
        table = pd.read_csv(folder / specification["file"]).reindex(range(rows))
        for name, value in specification.get("future", {}).items():
            table.loc[count:, name] = value

        regressors = [part["column"] for part in specification["components"] if part["kind"] == "regression"]
        self.x = torch.tensor(np.column_stack([np.arange(1.0, rows + 1), table[regressors]]))
        y = table[specification["y"][0]].to_numpy(float)[:count]
        sizes = {}
        if "u_columns" in specification:
            keyword = "trials" if specification["distribution"] == "binomial" else "exposure"
            sizes[keyword] = table[specification["u_columns"][0]].to_numpy(float)[:count]
        kernel = sum(self.kernel(part) for part in specification["components"])
        self.model = sts.LatentGP(self.x[:count], y, kernel, self.likelihood(), diffuse=True, method=method, **sizes)

    def kernel(self, part):
        if part["kind"] == "regression":
            return sts.RegressionKernel(active_dims=[1])
        if part["kind"] == "level":
            return self.assigned(sts.LocalLevelKernel(active_dims=[0]), level_variance=part["variance"])
        if part["kind"] == "dummy_season":
            kernel = sts.DummySeasonalKernel(part["period"], active_dims=[0])
            return self.assigned(kernel, seasonal_variance=part["variance"])
        kernel = sts.LocalLinearTrendKernel(step=1, active_dims=[0])
        return self.assigned(kernel, level_variance=part["level_variance"], slope_variance=part["slope_variance"])

    def likelihood(self):
        likelihood = LIKELIHOODS[self.specification["distribution"]]()
        name = self.specification.get("u")
        return self.assigned(likelihood, **{name: name}) if isinstance(name, str) else likelihood

    def assigned(self, module, **attributes):
        """Each value is a number, or the name of a parameter."""
        for attribute, value in attributes.items():
            if isinstance(value, str):
                self.owners[value] = (module, attribute)
                value = self.values.get(value)
            if value is not None:
                setattr(module, attribute, value)
        return module

    def gradient(self, name):
        """In the natural parameter, whose raw value is its logarithm."""
        module, attribute = self.owners[name]
        return getattr(module, f"raw_{attribute}").grad.item() / getattr(module, attribute).item()


def compare_laplace(name, folder, reference, report):
    case = Case(folder, reference, "laplace")
    log_likelihood = case.model.log_likelihood()
    report.add(name, "Laplace: log-likelihood", abs(log_likelihood.item() - reference["loglik"]), 1e-6)
    log_likelihood.backward()
    errors = [abs(case.gradient(key) / value - 1) for key, value in reference["gradient"].items()]
    report.add(name, "Laplace: gradients, relative", max(errors), 1e-4)

    for key, what in (("signal", "mode and deviations"), ("forecast_signal", "forecasts")):
        signal = case.model.predict(case.x[rows_of(reference[key])])
        errors = [signal.mean - column(reference[key]["mean"]), signal.stddev - column(reference[key]["sd"])]
        report.add(name, f"Laplace: {what}", torch.cat(errors).abs().max().detach(), 1e-6)
    if "coefficient" in reference:
        states = case.model.states(case.x[:1])
        errors = [
            states.mean[0, -1] - reference["coefficient"]["mean"],
            states.stddev[0, -1] - reference["coefficient"]["sd"],
        ]
        report.add(name, "Laplace: coefficient", max(map(abs, errors)).detach(), 1e-6)

    result = sts.fit(Case(folder, reference, "laplace", given=False).model, progress=False)
    shortfall = reference["maximum_likelihood"]["loglik"] - result.log_likelihood
    report.add(name, "Laplace: fit's distance from the maximum", abs(shortfall), 1e-5)


def error_of_means(model, x, mean, deviation):
    """The largest, in the reference's standard deviations."""
    return ((model.predict(x).mean.detach() - column(mean)) / column(deviation)).abs().max()


def compare_variational(name, folder, reference, exact, report):
    case = Case(folder, reference, "variational")
    sampled = reference["importance_sampling"]
    error = error_of_means(case.model, case.x[rows_of(sampled)], sampled["signal"]["mean"], sampled["signal"]["sd"])
    report.add(name, "variational: means against sampling, in sd", error, 0.03)
    if exact is not None:
        error = error_of_means(case.model, case.x[rows_of(exact)], exact["mean"], exact["sd"])
        report.add(name, "variational: means against exact, in sd", error, 0.03)


def compare_nile(folder, exact, report):
    flow = pd.read_csv(folder / exact["file"])["flow"].to_numpy(float)
    times = torch.arange(1.0, len(flow) + 1)
    likelihood = gpytorch.likelihoods.StudentTLikelihood()
    likelihood.deg_free = float(exact["degrees_of_freedom"])
    likelihood.noise = exact["scale_squared"]
    kernel = sts.LocalLevelKernel(level_variance=exact["level_variance"])
    model = sts.LatentGP(times, flow, kernel, likelihood, diffuse=True)
    error = error_of_means(model, times[rows_of(exact)], exact["mean"], exact["sd"])
    report.add("nile_student_t", "variational: means against exact, in sd", error, 0.1)
    gap = exact["loglik"] - model.log_likelihood().item()
    report.add("nile_student_t", "variational: bound below the exact value", gap if gap >= 0 else np.inf, 1)


def compare_coal(folder, report):
    table = pd.read_csv(folder / "coal.csv").dropna()
    for method in ("variational", "laplace"):
        scores = []
        for fold, held_out in table.groupby("fold"):
            kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5))
            kernel.outputscale = 1.0
            kernel.base_kernel.lengthscale = 10.0
            rest = table[table["fold"] != fold]
            model = sts.LatentGP(rest["year"], rest["count"], kernel, sts.PoissonLikelihood(), method=method)
            sts.fit(model, progress=False)
            scores.append(-model.log_predictive_density(held_out["year"], held_out["count"]).mean().item())
        report.add("coal", f"{method}: minus the held-out log density", np.mean(scores), 0.93)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="by default all, and nile_student_t and coal")
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    references = json.loads((arguments.folder / "references.json").read_text())
    exact = references["exact_by_quadrature"]
    report = Report()

    def is_wanted(name):
        return not arguments.cases or name in arguments.cases

    for name, reference in references["cases"].items():
        specification = reference["specification"]
        if is_wanted(name) and specification["distribution"] in LIKELIHOODS and len(specification["y"]) == 1:
            compare_laplace(name, arguments.folder, reference, report)
            compare_variational(name, arguments.folder, reference, exact.get(name), report)
    if is_wanted("nile_student_t"):
        compare_nile(arguments.folder, exact["nile_student_t"], report)
    if is_wanted("coal"):
        compare_coal(arguments.folder, report)
    sys.exit(f"{report.failures} errors are over their limit." if report.failures else 0)


if __name__ == "__main__":
    main()
