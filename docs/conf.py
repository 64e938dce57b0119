"""Sphinx's settings. `make docs` builds the site in build/site."""

from sphinx.application import Sphinx

import distmmcem

project, release = "distmmcem", distmmcem.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_show_copyright, html_title = "furo", False, f"distmmcem {release}"
myst_heading_anchors = 3
smartquotes = False  # which would turn a flag's two hyphens into a dash
default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator,_MetadataRequester,BaseException"}
autodoc_typehints = "none"
napoleon_use_ivar = True


def _is_scikit_learns(app: Sphinx, what: str, name: str, member: object, skip: bool, options: object) -> bool:
    """Their docstrings refer to scikit-learn's own manual."""
    return skip or (getattr(member, "__module__", None) or "").startswith("sklearn") or name.endswith("_request")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", _is_scikit_learns)
