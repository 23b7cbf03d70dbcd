"""The JSON Schema of a study, with which an editor completes, checks and explains its keys.

It allows every short form, so an editor never flags a valid study. A key's description is the
docstring under its field. Those are read here, and not by pydantic's `use_attribute_docstrings`,
which would parse the source at every start and add a quarter of a second to each command.
"""

import ast
import inspect
import json
import sys
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from glam_spark.study.fields import Section, as_name, listed
from glam_spark.study.schema import Study

_SCALAR = {"type": ["string", "number", "boolean"]}
_HEADING = {"type": "null"}


class _Lenient(GenerateJsonSchema):
    """A schema generator that describes each key, and allows the validators' short forms."""

    def model_schema(self, schema: Any) -> JsonSchemaValue:
        section = super().model_schema(schema)
        for key, description in _descriptions(schema["cls"]).items():
            section["properties"][key]["description"] = description
        return section

    def function_plain_schema(self, schema: Any) -> JsonSchemaValue:
        return dict(_SCALAR)

    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        convert, strict = schema["function"]["function"], super().function_before_schema(schema)
        if convert is as_name:
            return dict(_SCALAR)
        if convert is listed:
            return {"anyOf": [strict, strict.get("items", {})]}
        if convert.__name__ == "_one_or_several":
            return {"anyOf": [strict, _SCALAR]}
        if hasattr(Section, convert.__name__):
            return strict
        if convert.__name__ == "_bare_heading":
            return {"anyOf": [strict, _HEADING]}
        return {"anyOf": [strict, {} if "type" in strict else {"not": {"type": "object"}}]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: Any) -> JsonSchemaValue:
        if isinstance(schema.get("default"), str | int | float):
            return super().default_schema(schema)
        return self.generate_inner(schema["schema"])


def json_schema() -> str:
    """Return the JSON Schema of a study, as the text of a file."""
    schema = Study.model_json_schema(schema_generator=_Lenient)
    return json.dumps({"$schema": _Lenient.schema_dialect, **schema}, indent=1) + "\n"


def _descriptions(section: type[Section]) -> dict[str, str]:
    """Return the description of each of a section's keys, including those that it inherits."""
    found: dict[str, str] = {}
    for base in reversed(section.__mro__):
        if issubclass(base, Section):
            found |= _field_docstrings(base.__module__).get(base.__name__, {})
    return found


@cache
def _field_docstrings(module: str) -> dict[str, dict[str, str]]:
    """Read the docstring under each field in a module's source, by class and field, as one line."""
    try:
        tree = ast.parse(inspect.getsource(sys.modules[module]))
    except OSError:  # the package was installed without its source
        return {}
    found: dict[str, dict[str, str]] = {}
    for section in (node for node in tree.body if isinstance(node, ast.ClassDef)):
        for statements in pairwise(section.body):
            match statements:
                case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(ast.Constant(str(text))):
                    found.setdefault(section.name, {})[key] = " ".join(text.split())
    return found
