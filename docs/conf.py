"""Sphinx's settings. ``make docs`` builds the site, and needs no network to do so.

The source folder is the whole repository, so that a relative link to CONTRIBUTING.md or to an
example means the same in the site as in a clone.
"""

from pathlib import Path

import bdsvd_dask

project = "bdsvd-dask"
copyright = "The bdsvd-dask developers"
release = bdsvd_dask.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autosummary", "sphinxarg.ext"]
root_doc = "docs/index"
include_patterns = [
    "docs/**",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "benchmarks/README.md",
    "examples/data/README.md",
]
exclude_patterns = [".*", "build", "out", "docs/_site"]
templates_path = [str(Path(__file__).parent / "_site" / "templates")]

myst_heading_anchors = 4
smartquotes = False  # it would turn the two hyphens of a flag into a dash

default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Each of these differs from a function only by case, which many file systems ignore.
autosummary_filename_map = {
    f"bdsvd_dask.{name}": f"bdsvd_dask.{name}-class"
    for name in ("BDSVD", "analysis.Network", "analysis.Stability")
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_extra_path = ["_site/root"]
html_show_sourcelink = False
html_copy_source = False
html_show_search_summary = False  # browsers do not let a local page fetch the others
html_sidebars = {root_doc: [], "docs/glossary": []}
html_theme_options = {
    "navbar_align": "left",
    "header_links_before_dropdown": 6,
    "show_toc_level": 2,
}


def link_from_the_top(app, env, node, text):
    """Let a docstring in a subpackage write `Result` for `bdsvd_dask.Result`."""
    if node.get("refdomain") != "py":
        return None
    target = f"bdsvd_dask.{node['reftarget']}"
    python = env.get_domain("py")
    return python.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, text)


def skip_foreign_members(app, what, name, member, skip, options):
    """Leave out what a class inherits from another library, such as scikit-learn."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)  # of properties
    return skip or not str(getattr(function, "__module__", "")).startswith("bdsvd_dask")


def setup(app):
    """Add these rules to Sphinx."""
    app.connect("autodoc-skip-member", skip_foreign_members)
    app.connect("missing-reference", link_from_the_top)
