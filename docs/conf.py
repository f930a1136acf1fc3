"""Sphinx settings for `make docs`."""

import micmac

project = "micmac-suite"
release = micmac.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
html_theme = "furo"
html_title = f"{project} {release}"

myst_heading_anchors = 3
myst_fence_as_directive = ["mermaid"]
nb_execution_timeout = 900
nb_execution_raise_on_error = True
nb_merge_streams = True

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
default_role = "code"
