"""What every output says about the software that made it."""

import platform
from importlib.metadata import version

DISCLAIMER = "For research only. Not for treating patients."


_PACKAGES = (
    "scenmargin-plugin",
    "pyRadPlan",
    "numpy",
    "scipy",
    "numba",
    "SimpleITK",
    "pydicom",
    "pydantic",
)


def versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}
