"""`python -m manual pages [NAME ...]` rewrites the generated pages, and `python -m manual site` builds the site."""

import argparse

from manual import DOCS, reference, site, tutorials

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("what", choices=["pages", "site"])
parser.add_argument("names", nargs="*", help="the tutorials to run, or `reference`; by default, everything")
asked = parser.parse_args()

if asked.what == "site":
    site.build()
else:
    if not asked.names or "reference" in asked.names:
        (DOCS / "reference.md").write_text(reference.overview(), encoding="utf-8")
    for script in tutorials.scripts():
        if not asked.names or tutorials.name_of(script) in asked.names:
            tutorials.write_page(script, DOCS / "tutorials")
