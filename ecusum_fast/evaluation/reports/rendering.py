"""Figures as files or inside a page, and pages from their templates."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from ecusum_fast import __version__
from ecusum_fast.evaluation.analysis import labels
from ecusum_fast.traces.storage.files import atomic_write


def embedded(figure: Figure) -> str:
    """Return the figure as the address of an image, which needs no file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def save_figure(figure: Figure, path: Path) -> None:
    """The path's suffix gives the format. A PDF gets TrueType fonts, as publishers ask."""
    with matplotlib.rc_context({"pdf.fonttype": 42}), atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=150)


def render(template: str, **values: Any) -> str:
    """Return a page in which every value is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ecusum_fast.evaluation.reports"),
        autoescape=True,
        trim_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(template).render(version=__version__, labels=labels, **values)
