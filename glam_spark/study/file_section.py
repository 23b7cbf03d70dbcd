"""The `files` section of a study: how to read its text files and workbooks."""

import codecs
from typing import Literal

from pydantic import field_validator

from glam_spark.study.fields import Name, Section


class Files(Section):
    encoding: str | None = None
    """The code page of text files that are not Unicode, such as `windows-1250`. By default a file
    is read as UTF-8, or else as `windows-1252`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark in text files, "." or ",". By default it is told from the numbers."""
    sheet: Name | None = None
    """The sheet to read from a workbook that has several."""

    @field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        try:
            "".encode(codecs.lookup(name or "utf-8").name)
        except LookupError:
            raise ValueError(f"there is no encoding '{name}'; try one like windows-1250") from None
        return name
