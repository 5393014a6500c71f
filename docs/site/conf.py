"""The manual as a site, by Sphinx. `make docs` builds it.

The source is the whole checkout, so that a link means the same here as in the repository.
"""

import sys
from pathlib import Path

from driftline import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "Driftline"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "navigation", "keywords"]

root_doc = "README"
include_patterns = ["README.md", "docs", "docs/*.md", "docs/*.rst", "examples", "examples/**"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 6
smartquotes_action = "D"  # dashes alone: a straight quote may be a prime
highlight_language = "text"

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__"}
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_extra_path = ["index.html"]
html_copy_source = False
html_show_copyright = False
