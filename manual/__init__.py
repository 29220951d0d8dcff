"""Makes the generated parts of the manual, and the site. It is not part of the installed package."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
