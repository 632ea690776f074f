"""A directive that documents a package's `__all__`. automodule misses names that load lazily."""

import inspect
from collections.abc import Iterator
from importlib import import_module

from docutils.nodes import Node
from jwst.stpipe import Step
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective


class PublicNames(SphinxDirective):
    """`.. public-names:: package`"""

    required_arguments = 1

    def run(self) -> list[Node]:
        """The package's classes and functions."""
        return self.parse_text_to_nodes("\n\n".join(_directives(self.arguments[0])))


def _directives(package: str) -> Iterator[str]:
    module = import_module(package)
    yield f".. module:: {package}"
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.isfunction(thing):
            yield f".. autofunction:: {name}"
        elif inspect.isclass(thing) and issubclass(thing, Step):  # the rest is stpipe's own
            yield f".. autoclass:: {name}(**parameters)"
        elif inspect.isclass(thing):
            yield f".. autoclass:: {name}\n   :members:"


def setup(app: Sphinx) -> None:
    """Sphinx's entry point."""
    app.add_directive("public-names", PublicNames)
