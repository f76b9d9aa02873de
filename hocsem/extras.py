"""Optional dependencies, imported on use."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra of hocsem provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which comes with the extra hocsem[{extra}]. Run "
            f'`pip install {package}`, or `pip install ".[{extra}]"` in the hocsem checkout.'
        ) from error
