"""Print what a program can use of a version: its names, signatures, options and routes.

Given the names that a release has, it prints those as they are in the version that runs it.
"""

import ast
import inspect
import json
import sys
from importlib import import_module
from pathlib import Path

import click


def defined_here():
    """Each module of the working folder, with the public names that it defines."""
    found = {}
    for path in sorted(Path().glob("*/**/*.py")):
        names = []
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                names.append(node.name)
            elif isinstance(node, ast.Assign | ast.AnnAssign):
                stored = (each for each in ast.walk(node) if isinstance(each, ast.Name))
                names += [each.id for each in stored if isinstance(each.ctx, ast.Store)]
        module = ".".join(path.with_suffix("").parts).removesuffix(".__init__")
        found[module] = [name for name in names if not name.startswith("_")]
    return found


def parameters(function):
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [(each.name, each.kind.name, each.default is each.empty) for each in listed]


def is_method(member):
    return inspect.isfunction(member) and "self" in inspect.signature(member).parameters


def describe(path, value, into):
    if isinstance(value, click.Command):
        options = {name: each for each in value.params for name in each.opts}
        into[path] = {"required": [name for name, each in options.items() if each.required]}
        for name, option in options.items():
            into[f"{path} {name}"] = None
            for choice in getattr(option.type, "choices", ()):
                into[f"{path} {name} {choice}"] = None
        return
    called = inspect.isclass(value) or inspect.isfunction(inspect.unwrap(value))
    into[path] = parameters(value) if called else None
    if inspect.isclass(value):
        for name in dir(value):
            if not name.startswith("_"):
                member = inspect.getattr_static(value, name)
                into[f"{path}.{name}"] = parameters(member) if is_method(member) else None


def interface(names):
    found = {}
    for module, defined in names.items():
        try:
            loaded = import_module(module)
        except ModuleNotFoundError:
            # It is MicroPython's alone, or gone. The test tells which, by the release's answer.
            continue
        found[module] = None
        for name in defined:
            if hasattr(loaded, name):
                describe(f"{module}:{name}", getattr(loaded, name), found)
    return found


if __name__ == "__main__":
    wanted = json.loads(Path(sys.argv[1]).read_text()) if sys.argv[1:] else defined_here()
    print(json.dumps({"names": wanted, "interface": interface(wanted)}))
