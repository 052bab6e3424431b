"""Give functions and the state's fields names that many of them share.

Each distinct name that a board loads costs it about 25 bytes for good, and the firmware has
hundreds. A module's own numbering begins again at each module, so the names repeat.
"""

import ast
from collections.abc import Iterable, Mapping
from itertools import count

_STATES = "Thermostat", "Learner", "Memory"
"""Classes that have only fields, which functions of many modules read."""
_ENTRY_POINTS = "device.main", "device.loader", "device.hardware"
"""Their functions are called from outside the image, or from the REPL."""


def share_names(modules: Mapping[str, ast.Module], keywords: set[str]) -> None:
    """After private names have been replaced by `_0N`."""
    nodes = [node for tree in modules.values() for node in ast.walk(tree)]
    texts = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    _share_fields(nodes, texts)
    kept = texts | attributes | keywords
    own = {
        module: {
            node.name
            for node in tree.body
            if isinstance(node, ast.FunctionDef) and node.name not in kept and node.name[0] != "_"
        }
        for module, tree in modules.items()
        if module.startswith(("device", "shared")) and module not in _ENTRY_POINTS
    }
    new = {
        module: _rename_functions(tree, own.get(module, set()), own)
        for module, tree in modules.items()
    }
    for tree in modules.values():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    if alias.name in own.get(node.module or "", ()):
                        alias.name = new[node.module or ""][alias.name]


def _rename_functions(
    tree: ast.Module, defined: set[str], own: Mapping[str, set[str]]
) -> dict[str, str]:
    """Those that it defines, and those that it imports."""
    nodes = list(ast.walk(tree))
    aliases = [
        alias
        for node in nodes
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name in own.get(node.module or "", ())
    ]
    taken = {getattr(node, field, None) for node in nodes for field in ("id", "name", "arg")}
    names = _numbered(defined | {alias.asname or alias.name for alias in aliases}, taken)
    for alias in aliases:
        alias.asname = names[alias.asname or alias.name]
    for statement in tree.body:
        if isinstance(statement, ast.FunctionDef):
            statement.name = names.get(statement.name, statement.name)
    # A local variable of the same name is renamed too, and so still hides the function.
    for node in nodes:
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
        elif isinstance(node, ast.arg):
            node.arg = names.get(node.arg, node.arg)
    return names


def _share_fields(nodes: list[ast.AST], texts: set[str]) -> None:
    """A field is left alone if its name is also text, or that of anything in another class."""
    members = {
        node: {each.attr for each in ast.walk(node) if _is_own_attribute(each)}  # type: ignore[attr-defined]
        | {each.name for each in node.body if isinstance(each, ast.FunctionDef)}
        for node in nodes
        if isinstance(node, ast.ClassDef)
    }
    functions = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    names: dict[str, str] = {}
    for state, fields in members.items():
        if state.name in _STATES:
            others = set().union(*(each for node, each in members.items() if node is not state))
            names |= _numbered(fields - others - functions - texts, set())
    for node in nodes:
        if isinstance(node, ast.Attribute):
            node.attr = names.get(node.attr, node.attr)


def _is_own_attribute(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self"


def _numbered(names: Iterable[str], taken: set[object]) -> dict[str, str]:
    free = (name for number in count() if (name := f"_0{number}") not in taken)
    return dict(zip(sorted(names), free, strict=False))
