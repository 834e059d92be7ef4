"""HTML pages, from the Jinja templates in `pages/`."""

from pathlib import Path
from typing import Any

import jinja2

from msdm_jax.storage import files


def write_page(path: Path, template: str, **values: Any) -> Path:
    """Fills in a template, with every value escaped, and returns the path that it wrote."""
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "pages")
    page = jinja2.Environment(loader=loader, autoescape=True).get_template(template)
    files.write_text(path, page.render(values))
    return path
