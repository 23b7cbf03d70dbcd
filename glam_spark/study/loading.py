"""From a YAML file, or a mapping, to a checked study."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import ValidationError

from glam_spark.errors import InputError
from glam_spark.study.fields import EngineName, Section
from glam_spark.study.file_section import Files
from glam_spark.study.limits import BYTES, require_modest
from glam_spark.study.schema import Spark, Study

S = TypeVar("S", bound=Section)


class _Loader(yaml.SafeLoader):
    """A YAML loader that keeps names as typed: `no`, `on`, `01` and dates are text."""

    yaml_implicit_resolvers: dict[Any, Any] = {}

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key '{key.value}' appears twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        """Resolve YAML merges, keeping each key once so that nested merges stay small."""
        super().flatten_mapping(node)
        named = {k.value if isinstance(k, yaml.ScalarNode) else k: (k, v) for k, v in node.value}
        node.value = list(named.values())


for _tag, _pattern in {
    "null": r"~|null|",
    "bool": r"true|false|True|False",
    "int": r"-?(0|[1-9][0-9]*)",
    "float": r"-?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)


def load_study(path: Path, overrides: Sequence[str] = ()) -> Study:
    """Read a study file, and apply `dotted.key=YAML` overrides."""
    try:
        with path.open("rb") as file:
            content = file.read(BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the study file {path}: {error.strerror}") from None
    if len(content) > BYTES:
        raise InputError(f"{path} is over {BYTES // 10**6} MB, the limit for a study; is it data?")
    if not isinstance(given := _parse(content, str(path)), dict):
        raise InputError(f"{path} is not a study: it needs the sections `data` and `utilities`")
    for override in overrides:
        _override(given, override)
    return check_study({"name": path.stem, **given}, path.parent, str(path))


class Settings(Section):
    """The keys that `--set` may give to a command that has no study."""

    files: Files = Files()
    engine: EngineName = "auto"
    spark: Spark = Spark()


def load_settings(overrides: Sequence[str]) -> Settings:
    given: dict[str, Any] = {}
    for override in overrides:
        _override(given, override)
    return _checked(Settings, given, Path(), "--set")


def check_study(given: Mapping[str, Any], folder: Path = Path(), name: str = "the study") -> Study:
    """Check a study, reporting all its mistakes at once. Relative paths start at `folder`."""
    return _checked(Study, given, folder, name)


def _checked(kind: type[S], given: Mapping[str, Any], folder: Path, name: str) -> S:
    require_modest(given, name)
    try:
        return kind.model_validate(dict(given), context={"folder": folder})
    except ValidationError as error:
        lines = []
        for problem in error.errors():
            key = ".".join(map(str, problem["loc"]))
            message = problem["msg"].removeprefix("Value error, ")
            if problem["type"] == "missing":
                message = "this key is required"
            elif problem["type"] in ("model_type", "dict_type"):
                message = "expected keys with values, such as {key: value}"
            lines.append(f"{key}: {message}" if key else message)
        raise InputError("\n  ".join([f"{name} has mistakes:", *lines])) from None


def _parse(text: bytes | str, name: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        tab = "; indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{name}{line}: not valid YAML: {error.problem}{tab}") from None
    except RecursionError:
        raise InputError(f"{name} nests too deep to be a study") from None
    except yaml.YAMLError:
        raise InputError(f"{name} is not UTF-8 text; save it as UTF-8") from None
    except ValueError as error:  # a value that does not fit its tag
        raise InputError(f"{name}: not valid YAML: {error}") from None


def _override(study: dict[Any, Any], override: str) -> None:
    dotted, equals, value = override.partition("=")
    *sections, last = parts = dotted.strip().split(".")
    if not equals or not all(parts):
        raise InputError(f"--set {override}: write it as dotted.key=value")

    def existing(section: dict[Any, Any], name: str) -> Any:
        return next((key for key in section if str(key) == name), name)

    for name in sections:
        key = existing(study, name)
        inner = study.get(key) or {}
        if not isinstance(inner, dict):
            raise InputError(f"--set {dotted}: '{name}' is a value, not a section")
        study[key] = dict(inner)  # a copy, since YAML anchors share sections
        study = study[key]
    study[existing(study, last)] = _parse(value, f"--set {dotted}")
