"""The tutorials, the code in the README and the docs, and the built package."""

import html
import os
import re
import shutil
import subprocess
import sys
import textwrap
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
from manual import formulas, reference, tutorials

import gpytorch_sts as sts

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.fixture
def as_a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: plt.gcf().canvas.draw())
    torch.set_default_dtype(torch.float32)
    yield
    plt.close("all")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("path", tutorials.PATHS, ids=lambda path: path.stem)
def test_each_tutorial_runs_and_plots(path):
    page = tutorials.run(path)  # which refuses axes without data
    assert "<img" in page and tutorials.page_of(path) == page


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_each_page_has_code_that_runs_and_links_that_lead_somewhere(page, as_a_new_user):
    exec(code_of(page), {"__name__": "page"})
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_reference():
    text = "\n".join(reference.pages().values())
    assert [name for name in sts.__all__ if not re.search(rf"::: gpytorch_sts\.{name}\b", text)] == []


def docstrings():
    """Of every public class, function, method and property, by name."""
    texts = {}
    for name, value in reference.public_objects().items():
        texts[name] = value.__doc__ or ""
        for member_name, member in reference.public_members(value).items():
            texts[f"{name}.{member_name}"] = member.docstring.value
    return texts


def example_in(docstring):
    blocks = re.findall(r"^( *```python\n.*?) *```", docstring, re.DOTALL | re.MULTILINE)
    return "\n".join(textwrap.dedent(block).removeprefix("```python") for block in blocks)


EXAMPLES = {name: example_in(docstring) for name, docstring in docstrings().items() if "```python" in docstring}


def test_every_public_name_has_an_example():
    assert [name for name in reference.public_objects() if name not in EXAMPLES] == []


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_of_each_docstring_runs(name, as_a_new_user):
    exec(EXAMPLES[name], {"__name__": "example"})


def test_formulas_become_mathml_or_stop_the_build():
    assert "<msup><mi>σ</mi><mn>2</mn></msup>" in html.unescape(
        formulas.rendered(r'<span class="arithmatex">\sigma^2</span>')
    )
    with pytest.raises(ValueError, match="no MathML form"):
        formulas.rendered(r'<span class="arithmatex">\sigmaa</span>')
    with pytest.raises(ValueError, match="not recognised"):
        formulas.rendered("<p>It is $$x$$ here.</p>")


WITHOUT_EXTRAS = """
import sys
sys.modules.update(pandas=None, matplotlib=None, dask=None, statsmodels=None)
from gpytorch_sts import *
assert "unpacked" in datasets.__file__ and len(datasets.co2()[0]) == 2284
with settings.engine("scan"):  # spares this copy its compilation
    assert fit(StructuralGP(*datasets.nile(), LocalLevelKernel(), diffuse=True), restarts=1).converged
forecast([1, 2, 3], 1)
"""


def test_the_wheel_works_without_the_extras_and_names_the_one_to_install(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "gpytorch_sts", source / "gpytorch_sts", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert "gpytorch_sts/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path / "unpacked")
    variables = {**os.environ, "PYTHONPATH": str(tmp_path / "unpacked")}
    result = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert re.search(r"ImportError: forecast needs pandas.*gpytorch_sts\[forecast\]", result.stderr), result.stderr
