"""Sphinx settings. Building the manual executes its notebooks."""

import hocsem

project, author, release = "hocsem", "The hocsem developers", hocsem.__version__
copyright = "2026, the hocsem developers"

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
default_role = "literal"
html_theme, html_title = "furo", "hocsem"
html_static_path, html_css_files = ["_static"], ["tables.css"]

myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300

add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
numpydoc_show_class_members = False
