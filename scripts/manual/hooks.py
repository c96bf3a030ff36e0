"""The hooks of MkDocs. Pages, tutorials and public names are found here, so no list of them needs keeping."""

import posixpath
import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "scripts"))

from manual import formulas, reference, tutorials  # noqa: E402

_LOCAL_LINK = re.compile(r"```.*?```|(?<=\]\()(?!\w+:)(?P<target>[^)#\s]+)", re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README, the tutorials and the reference to the pages under docs/, and put them all in order."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    manual = _in_the_order_of(readme, [file.src_uri for file in files.documentation_pages()])
    tutorial_pages = {_place_of(path): tutorials.page_of(path) for path in tutorials.PATHS}
    reference_pages = {
        f"reference/{title.lower().replace(' ', '-')}.md": text for title, text in reference.pages().items()
    }
    for place, text in {"index.md": readme, **tutorial_pages, **reference_pages}.items():
        files.append(File.generated(config, place, content=text))
    config.nav = [
        {"Overview": "index.md"},
        *manual,
        {"Tutorials": list(tutorial_pages)},
        {"Reference": list(reference_pages)},
    ]
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point links that were written for the repository at their targets' places in the site."""
    site_folder = posixpath.dirname(page.file.src_uri)
    source_folder = ROOT / site_folder if page.file.generated_by else ROOT / "docs" / site_folder

    def moved(link: re.Match) -> str:
        if link["target"] is None:
            return link[0]
        target = (source_folder / link["target"]).resolve()
        place = _place_of(target)
        if target.is_file() and files.get_file_from_path(place) is None:
            files.append(File.generated(config, place, abs_src_path=str(target)))
        return posixpath.relpath(place, site_folder or ".")

    return _LOCAL_LINK.sub(moved, markdown)


def on_page_content(html: str, **_: object) -> str:
    return formulas.rendered(html)


def _in_the_order_of(readme: str, pages: list[str]) -> list[str]:
    """Pages as the README's table of them has them, and then any others."""
    listed = re.findall(r"^\| \[.*?\]\(docs/([^)#]+)", readme, re.MULTILINE)
    return list(dict.fromkeys([page for page in listed if page in pages] + pages))


def _place_of(path: Path) -> str:
    """Where a file of the repository is in the site."""
    if path == ROOT / "README.md":
        return "index.md"
    if path == ROOT / "tutorials":
        return _place_of(tutorials.PATHS[0])
    if path in tutorials.PATHS:
        return f"tutorials/{path.stem}.md"
    if path.is_relative_to(ROOT / "docs"):
        return path.relative_to(ROOT / "docs").as_posix()
    return f"source/{path.relative_to(ROOT).as_posix()}.txt"
