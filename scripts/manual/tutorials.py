"""A tutorial, run cell by cell and written as a page with what it prints and plots.

A page is kept under build/ with a fingerprint of the code that made it. The tests always run the tutorials, and the
site takes their pages, so that one run serves both.
"""

import base64
import contextlib
import hashlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import torch

ROOT = Path(__file__).parents[2]
PATHS = sorted(ROOT.glob("tutorials/*.py"), key=lambda path: int(path.name.split("_")[0]))
_KEPT = ROOT / "build" / "tutorials"
_CELL = re.compile(r"^# %%(.*)\n", re.MULTILINE)


def page_of(path: Path) -> str:
    """The page of a tutorial, from its last run if no code has changed since."""
    kept = _KEPT / f"{path.stem}.md"
    if kept.exists() and kept.read_text(encoding="utf-8").endswith(_fingerprint(path)):
        return kept.read_text(encoding="utf-8")
    return run(path)


def run(path: Path) -> str:
    """Run a tutorial, and return its page as Markdown."""
    _, *pieces = _CELL.split(path.read_text(encoding="utf-8"))
    variables = {"__name__": "tutorial"}
    sections = []
    with _as_a_new_user():
        for kind, text in zip(pieces[::2], pieces[1::2], strict=True):
            if "[markdown]" in kind:
                sections.append(re.sub(r"^# ?", "", text, flags=re.MULTILINE))
            else:
                sections.append(f"```python\n{text.strip()}\n```")
                sections.extend(_outputs(text, path, variables))
    page = "\n\n".join([*sections, _fingerprint(path)])
    _KEPT.mkdir(parents=True, exist_ok=True)
    (_KEPT / f"{path.stem}.md").write_text(page, encoding="utf-8")
    return page


def _fingerprint(path: Path) -> str:
    sources = [path, Path(__file__), ROOT / "scripts" / "constraints.txt", *sorted(ROOT.glob("gpytorch_sts/**/*.py"))]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
    return f"<!-- {digest.hexdigest()} -->\n"


@contextlib.contextmanager
def _as_a_new_user() -> Iterator[None]:
    """An empty folder, torch's own default dtype, and figures that stay open until they are saved."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    plt.switch_backend("Agg")
    plt.close("all")
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), mock.patch.object(plt, "show"):
            yield
    finally:
        torch.set_default_dtype(dtype)
        plt.close("all")


def _outputs(code: str, path: Path, variables: dict) -> list[str]:
    """Run one cell, and return its text and its figures as Markdown."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, f"a cell of {path.name}", "exec"), variables)
    outputs = []
    if printed.getvalue():
        outputs.append(f'```text title="Output"\n{printed.getvalue().rstrip()}\n```')
    for number in plt.get_fignums():
        outputs.append(_image(plt.figure(number), path))
    plt.close("all")
    return outputs


def _image(figure: plt.Figure, path: Path) -> str:
    if not all(ax.has_data() for ax in figure.axes):
        raise ValueError(f"A figure of {path.name} has axes with nothing on them.")
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return f'<img alt="The plot of this cell" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
