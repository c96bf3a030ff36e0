"""Compare the models of two outputs with KFAS.

    python scripts/references_outputs.py FOLDER

FOLDER is as for references.py. The script prints each error beside its limit, and fails if one is over.
"""

import argparse
import json
import operator
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from references import Report, column, rows_of

import gpytorch_sts as sts

OUTPUTS = 2


class Case:
    """One specification as a model. `readers` has a function for the present value of each named parameter."""

    def __init__(self, folder, reference, given=True):
        self.specification = specification = reference["specification"]
        self.values = reference["parameters"] if given else None
        self.readers = {}
        count = specification["n"]
        rows = count + specification["horizon"]
        table = pd.read_csv(folder / specification["file"]).reindex(range(rows))
        for name, value in specification.get("future", {}).items():
            table.loc[count:, name] = value
        for name, stretches in specification.get("set_missing", {}).items():
            for first, last in stretches:
                table.loc[first - 1 : last - 1, name] = np.nan

        regressors = [part["column"] for part in specification["components"] if part["kind"] == "regression"]
        self.x = torch.tensor(np.column_stack([np.arange(1.0, rows + 1), table[regressors]]))
        y = table[specification["y"]].to_numpy(float)[:count]
        y = np.log(y) if specification.get("transform") == "log" else y
        kernel = sum(self.kernel(part) for part in specification["components"])
        if specification["distribution"] == "gaussian":
            self.model = sts.MultitaskStructuralGP(self.x[:count], y, kernel, likelihood=self.noise(), diffuse=True)
        else:
            options = {"exposure": table[specification["u_columns"]].to_numpy(float)[:count], "method": "laplace"}
            self.model = sts.LatentGP(self.x[:count], y, kernel, sts.PoissonLikelihood(), diffuse=True, **options)

    def kernel(self, part):
        variance = part.get("variance", part.get("level_variance"))
        is_matrix = isinstance(variance, list)
        if part["kind"] == "regression":
            plain = sts.RegressionKernel(active_dims=[1])
        elif part["kind"] == "dummy_season":
            plain = sts.DummySeasonalKernel(part["period"], seasonal_variance=variance)
        elif part["kind"] == "trend":
            plain = sts.LocalLinearTrendKernel(step=1, slope_variance=part["slope_variance"])
        else:
            plain = sts.LocalLevelKernel()
            if not is_matrix:
                self.assign(plain, "level_variance", variance)

        if part["series"] == "common":
            return self.assign(sts.SharedKernel(plain, OUTPUTS), "loadings", part["loadings"])
        kernel = sts.CorrelatedKernel(plain, OUTPUTS, tasks=part["series"])
        return self.assign(kernel, "covariance", variance) if is_matrix else kernel

    def noise(self):
        entries = self.specification["noise"]
        likelihood = sts.CorrelatedGaussianLikelihood(OUTPUTS, rank=0 if entries[0][1] == 0 else None)
        return self.assign(likelihood, "noise_covariance", entries)

    def assign(self, module, attribute, entries):
        """Each entry is a number, or the name of a parameter. With numbers alone, the attribute is fixed."""
        entries = np.array(entries, dtype=object)
        names = {index: entry for index, entry in np.ndenumerate(entries) if isinstance(entry, str)}
        for index, name in names.items():
            self.readers[name] = lambda index=index: operator.getitem(getattr(module, attribute), index)
        if names and self.values is None:
            return module
        for index, name in names.items():
            entries[index] = self.values[name]
        setattr(module, attribute, entries.astype(float))
        return module if names else module.fix(attribute)


def slopes(value, model):
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return dict(zip(learned, torch.autograd.grad(value, learned, allow_unused=True), strict=True))


def error_of_gradient(case, gradient):
    """The reference's gradient is carried over to the raw parameters, of which it names all but a held loading."""
    expected = slopes(sum(slope * case.readers[name]() for name, slope in gradient.items()), case.model)
    actual = slopes(case.model.log_likelihood(), case.model)
    errors = []
    for parameter, slope in expected.items():
        if slope is not None:
            errors.append((actual[parameter] - slope)[slope != 0].abs().max() / slope.abs().max())
    return max(errors)


def compare(name, folder, reference, report):
    case = Case(folder, reference)
    report.add(name, "log-likelihood", abs(case.model.log_likelihood().item() - reference["loglik"]), 1e-6)
    report.add(name, "gradients, relative", error_of_gradient(case, reference["gradient"]), 1e-4)

    with torch.no_grad():
        for key in ("signal", "forecast_signal"):
            expected = reference[key]
            signal = case.model.predict(case.x[rows_of(expected)])
            errors = [
                signal.mean.flatten() - column(expected["mean"]),
                signal.stddev.flatten() - column(expected["sd"]),
            ]
            report.add(name, f"{key}: means and deviations", torch.cat(errors).abs().max(), 1e-6)
            if any(expected["cross_covariance"]):  # KFAS gives none in the Gaussian cases
                between = signal.covariance_matrix.diagonal(1)[::OUTPUTS]
                error = (between - column(expected["cross_covariance"])).abs().max()
                report.add(name, f"{key}: covariance of the outputs", error, 1e-6)
        if "coefficient" in reference:
            states = case.model.states(case.x[:1])
            estimate = torch.stack([states.mean[0, -1], states.stddev[0, -1]])
            expected = column([reference["coefficient"]["mean"], reference["coefficient"]["sd"]])
            report.add(name, "coefficient", (estimate - expected).abs().max(), 1e-6)

    case = Case(folder, reference, given=False)
    maximum = reference["maximum_likelihood"]
    result = sts.fit(case.model, progress=False)
    report.add(name, "fit's distance from the maximum", abs(maximum["loglik"] - result.log_likelihood), 0.01)
    errors = [abs(case.readers[key]().item() / value - 1) for key, value in maximum["parameters"].items()]
    report.add(name, "fit's estimates, relative", max(errors), 0.01)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    torch.set_default_dtype(torch.float64)
    report = Report()
    for name, reference in json.loads((folder / "references.json").read_text())["cases"].items():
        if len(reference["specification"]["y"]) == OUTPUTS:
            compare(name, folder, reference, report)
    sys.exit(f"{report.failures} errors are over their limit." if report.failures else 0)


if __name__ == "__main__":
    main()
