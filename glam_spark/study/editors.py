"""The study's JSON Schema. It allows every short form, so an editor never flags a valid study."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from glam_spark.study.fields import Section, as_name, listed
from glam_spark.study.schema import Study

_SCALAR = {"type": ["string", "number", "boolean"]}
_HEADING = {"type": "null"}


class _Lenient(GenerateJsonSchema):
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
    schema = Study.model_json_schema(schema_generator=_Lenient)
    return json.dumps({"$schema": _Lenient.schema_dialect, **schema}, indent=1) + "\n"
