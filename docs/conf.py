"""Sphinx's settings for `make docs`. The pages stay plain Markdown, which reads well without it.

The README is the front page, and the headings and links of index.md give the contents. The modules
that api.md names get their reference from the docstrings.
"""

import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import trapctl

project = "trapctl"
release = trapctl.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*/*.md"]
exclude_patterns = [".*", "site"]
default_role = "code"
myst_heading_anchors = 4
# Some TOML in the manual is shortened with "…", which the highlighter does not take.
suppress_warnings = ["misc.highlighting_failure"]
autodoc_member_order = "bysource"
# Written out, pydantic's annotations would bury the text. The link to the source has the types.
autodoc_typehints = "none"
html_theme = "furo"
html_title = f"trapctl {release}"
html_show_copyright = False

_AUTOMODULE = """
```{{eval-rst}}
{module}
{rule}

.. automodule:: {module}
   :members:
   :undoc-members:
   :inherited-members: BaseModel, BaseException, ValueError, object
   :exclude-members: model_config, model_post_init
```
"""


def _contents(index: str) -> str:
    """A hidden table of contents for each section of the manual's index."""
    trees = []
    for section in index.split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        pages = "\n".join(f"docs/{page}" for page in re.findall(r"\]\(([\w./-]+)\.md\)", section))
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n")
    return "\n```{toctree}\n:hidden:\n\ndocs/index\n```\n" + "".join(trees)


def _reference(api: str) -> str:
    modules = re.findall(r"^\| `(trapctl[\w.]*)` \|", api, re.MULTILINE)
    return "".join(_AUTOMODULE.format(module=name, rule="-" * len(name)) for name in modules)


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += _contents(Path(app.srcdir, "docs", "index.md").read_text(encoding="utf-8"))
    elif page == "docs/reference/api":
        source[0] += _reference(source[0])


def _keep_bars(app: Sphinx, *about: Any) -> None:
    """In a docstring, a bar belongs to a ket or a modulus, and is no markup."""
    lines = about[-1]
    lines[:] = [line.replace("|", r"\|") for line in lines]


def _write_index(app: Sphinx, error: Exception | None) -> None:
    redirect = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
    Path(app.outdir, "index.html").write_text(redirect, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("build-finished", _write_index)
