"""The versions of the package and of what it stores."""

from glam_spark.errors import InputError

__version__ = "0.1.0"
FORMAT_VERSION = 1  # of warehouses and saved models


def require_format(found: object, where: str) -> None:
    """Refuse stored results that this release cannot be sure to understand."""
    if not isinstance(found, int):
        raise InputError(f"{where} was not written by glam_spark; choose another folder")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{where} has format {found}, but glam_spark {__version__} knows formats up to "
            f"{FORMAT_VERSION}; upgrade glam_spark"
        )
