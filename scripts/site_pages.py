"""MkDocs hooks: the site's pages that are not in docs/. They are the README, the experiments and the API reference."""

import importlib
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_PUBLIC = ("", ".protocols", ".receivers", ".priors", ".layers", ".scenario", ".impairments")


def _reference(package: str) -> str:
    module = importlib.import_module(package)
    entries = (f"::: {package}.{name}\n    options:\n      heading_level: 2" for name in module.__all__)
    return "\n\n".join([f"# {package}", str(module.__doc__), *entries])


def on_files(files: Files, config: Any) -> Files:
    """Add the pages, with their links as the site lays them out."""
    pages = {"index.md": (_ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")}
    pages |= {f"api/rismp_torch{each}.md": _reference(f"rismp_torch{each}") for each in _PUBLIC}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in (*_ROOT.glob("experiments/*"), *_ROOT.glob("examples/*.ipynb")):
        files.append(File.generated(config, path.relative_to(_ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository, docs/ and experiments/ lie side by side. In the site, one holds the other."""
    return markdown.replace("](../experiments/", "](experiments/").replace("](../docs/", "](../")
