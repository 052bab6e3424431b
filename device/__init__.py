"""The thermostat's MicroPython firmware."""

import sys


def unload(module: str) -> None:
    """Give back the memory of a module that is needed only now and then.

    MicroPython keeps a deleted entry's value where its collector sees it, so that is cleared first.
    """
    package, name = module.rsplit(".", 1)
    sys.modules[module] = None  # type: ignore[assignment]
    setattr(sys.modules[package], name, None)
    del sys.modules[module]
    delattr(sys.modules[package], name)
