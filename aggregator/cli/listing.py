"""The commands as `thermoflock --help` lists them, without importing any."""

import ast
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import EntryPoint
from importlib.util import find_spec
from pathlib import Path

import click

GROUPS = {
    "To try it": "demo samples",
    "For an operator": "init enroll devices feeders revoke serve homes statement account access "
    "backup restore replace cluster collector",
    "For a utility's billing": "settle credits",
    "For an installer": "image flash update",
    "For a home": "bridge",
    "For an analyst": "inspect simulate business-case days event-days peaks plan risk capacity "
    "score clear threshold schedule contract appliances verify",
    "For a lab": "hil learn study bench",
}


def write_commands(entries: Iterable[EntryPoint], formatter: click.HelpFormatter) -> None:
    summaries = {entry.name: _summary(entry) for entry in entries}
    groups = {title: names.split() for title, names in GROUPS.items()}
    grouped = {name for names in groups.values() for name in names}
    groups["From other packages"] = sorted(summaries.keys() - grouped)
    width = max(map(len, summaries), default=0)
    for title, names in groups.items():
        if rows := [(name.ljust(width), summaries[name]) for name in names if name in summaries]:
            with formatter.section(title):
                formatter.write_dl(rows)


def _summary(entry: EntryPoint) -> str:
    """The first sentence of the command's docstring, read from its source."""
    with suppress(ImportError, OSError, SyntaxError, ValueError):
        spec = find_spec(entry.module)
        for node in ast.parse(Path((spec and spec.origin) or "").read_bytes()).body:
            if isinstance(node, ast.FunctionDef) and node.name == entry.attr:
                paragraph = (ast.get_docstring(node) or "").partition("\n\n")[0]
                return " ".join(paragraph.split()).partition(". ")[0].removesuffix(".")
    return ""
