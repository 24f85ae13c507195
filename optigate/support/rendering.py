"""Renders the Jinja2 templates that lie in a package's `templates` folder."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


@cache
def _environment(package: str) -> Environment:
    return Environment(
        loader=PackageLoader(package),
        autoescape=lambda name: name is not None and ".html" in name,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(package: str, name: str, /, **values: Any) -> str:
    """The template `name`.jinja2 of `package`, filled with `values`. An HTML template escapes them."""
    return _environment(package).get_template(f"{name}.jinja2").render(values)
