"""Show a notebook as a page, without running it and without Jupyter."""

import json

from sphinx.application import Sphinx


def as_markdown(app: Sphinx, page: str, source: list[str]) -> None:
    """Replace a notebook's JSON with its cells, and a link to the file."""
    path = app.env.doc2path(page)
    if path.suffix != ".ipynb":
        return
    parts = []
    for cell in json.loads(source[0])["cells"]:
        text = "".join(cell["source"])
        parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
    source[0] = "\n\n".join([*parts, f"Run this page as a notebook: {{download}}`{path.name}`."])


def setup(app: Sphinx) -> None:
    """Sphinx's entry point."""
    app.add_source_suffix(".ipynb", "markdown")
    app.connect("source-read", as_markdown)
