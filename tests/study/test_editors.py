"""The descriptions that the JSON Schema gives an editor to show."""

import json

from glam_spark.study.editors import json_schema

SCHEMA = json.loads(json_schema())


def properties(node, path=""):
    """Yield every property at any depth of a schema, with the path to it."""
    if isinstance(node, dict):
        for key, described in node.get("properties", {}).items():
            yield f"{path}/{key}", described
        for name, inner in node.items():
            yield from properties(inner, f"{path}/{name}")
    elif isinstance(node, list):
        for inner in node:
            yield from properties(inner, path)


def description(section, key):
    return SCHEMA["$defs"][section]["properties"][key]["description"]


def test_every_key_has_a_description():
    found = dict(properties(SCHEMA))
    assert {"/seed", "/$defs/Skims/keys", "/$defs/Curve/beta"} <= found.keys()
    assert [path for path, key in found.items() if not key.get("description")] == []


def test_a_description_is_not_broken_where_its_docstring_is():
    assert [path for path, key in properties(SCHEMA) if "\n" in key.get("description", "")] == []


def test_an_inherited_key_keeps_its_description_unless_it_has_its_own():
    assert description("Logit", "by") == description("LatentClass", "by")
    assert description("Change", "alternative") == description("Lever", "alternative")
    assert description("Sweep", "alternative") != description("Lever", "alternative")
