"""The `files` section of a study: what a text file or a spreadsheet cannot say for itself."""

import codecs
from typing import Literal

from pydantic import field_validator

from glam_spark.study.fields import Name, Section


class Files(Section):
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Name | None = None

    @field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        try:
            "".encode(codecs.lookup(name or "utf-8").name)
        except LookupError:
            raise ValueError(f"there is no encoding '{name}'; try one like windows-1250") from None
        return name
