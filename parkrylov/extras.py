"""Optional libraries, imported when they are first needed."""

import importlib
from types import ModuleType

from parkrylov.errors import InputError

_DISTRIBUTIONS = {"skrf": "scikit-rf"}


def require(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        name = _DISTRIBUTIONS.get(package, package)
        raise InputError(f"{purpose} needs {name}, which did not import ({error}); run: pip install {name}") from None
