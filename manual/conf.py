"""Sphinx's settings. The site uses nothing from the network."""

project = html_title = "survsql"
extensions = ["myst_parser"]
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
html_theme = "furo"
html_copy_source = html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
suppress_warnings = ["misc.highlighting_failure"]  # the highlighter does not know all of DuckDB's SQL
