"""The study as a whole: its top-level keys, and what follows from them.

The docstring under each field describes that key in the JSON Schema. See also docs/study.md.
"""

import ast
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from glam_spark.study.choice_sections import ChoiceJob, LatentClass, Logit
from glam_spark.study.consistency import mistakes
from glam_spark.study.data_sections import ROW, Aggregate, Data
from glam_spark.study.expression import Expression
from glam_spark.study.fields import (
    EVERY,
    EngineName,
    Formula,
    Location,
    Name,
    Names,
    Positive,
    Section,
    expressions_in,
    listed,
)
from glam_spark.study.file_section import Files
from glam_spark.study.glam_sections import Assign, Compare, Estimate, Instruments, control
from glam_spark.study.nightly_section import Nightly
from glam_spark.study.policy_sections import Policy
from glam_spark.study.report_section import Report
from glam_spark.study.route_sections import TABLES, Network, RouteChoice

_NO_DATA = Data.model_construct(layout="wide")  # stands in when a study has only routes


class Bound(Section):
    """The range within which one parameter is estimated."""

    min: float | None = None
    """The least value that the parameter may take. By default there is no lower bound."""
    max: float | None = None
    """The greatest value that the parameter may take. By default there is no upper bound."""

    @model_validator(mode="after")
    def _not_crossed(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"the bounds are crossed: min {self.min:g} is above max {self.max:g}")
        return self


class Spark(Section):
    """The settings with which Spark is started."""

    master: str | None = None
    """The URL of Spark's master, by default `local[*]`. One that spark-submit or
    spark-defaults.conf names outranks it."""
    memory: Annotated[str, Field(pattern=r"^\d+[mMgG]$")] | None = None
    """The driver's memory, such as `8g` or `512m`. By default it is a quarter of the machine's,
    from 1 to 4 GB."""
    partitions: Positive | None = None
    """The number of partitions for blocks of cases and for shuffles. By default it is the number of
    cores, except that a cluster keeps Spark's own default for shuffles."""
    delta_jars: list[Location] = []
    """Local Delta Lake jars, or folders of them. By default they are fetched from Maven."""
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 60
    """The seconds between the checkpoints from which an interrupted fit resumes. The embedded
    engine uses this key too."""
    conf: dict[str, str | bool | int | float] = {}
    """Any other Spark settings, as setting: value. They are not recorded with a run."""


class Study(Section):
    """A study: its data, its utilities, and a section for each job to run."""

    name: Name = "study"
    """The name under which the study's runs are stored. A study file that gives none goes by its
    file name, without the ending."""
    warehouse: Location | None = None
    """The folder or URI for the Delta tables of results. By default it is `warehouse/<name>` in the
    working directory."""
    seed: Annotated[int, Field(ge=0, lt=2**32, strict=True)] = 0
    """The seed of all that is drawn at random, such as the holdout fraction, samples, k-means,
    starts and folds."""
    engine: EngineName = "auto"
    """The engine that does the work: `embedded` on one machine without Java, or `spark`. `auto`
    takes the embedded one unless the study, its paths or the environment call for Spark."""
    spark: Spark = Spark()
    """Settings for Spark. With this section, `engine: auto` takes Spark."""
    files: Files = Files()
    """How to read the study's text files and workbooks, where that cannot be told from them."""
    data: Data = _NO_DATA
    """Where the observed choices are, and how they are laid out. It is required unless the study
    has only routes."""
    aggregate: Aggregate | None = None
    """Groups trips or cases into markets, with counts and mean attributes. The `trips` layout needs
    this section."""
    utilities: dict[Name, dict[Name, Formula]] = {}
    """Each alternative's utility, as alternative: {parameter: expression}. `"*"` holds the terms
    that all alternatives have, and `{}` is zero utility."""
    bounds: dict[Name, Bound] = {}
    """Limits on parameters, as parameter: {min, max}. They hold in every model that can impose
    them, and equal values fix a parameter."""
    groups: dict[Name, list[Names]] = {}
    """Alternatives that go together, as dimension: a group or a list of groups, for `compare` and
    `instruments.from_groups`. An alternative that is not listed stands alone."""
    instruments: Instruments = Instruments()
    """The endogenous attributes and their instruments, for the control function and the linear
    models of `compare`."""
    estimate: Estimate | None = None
    """Estimates the GLAM logit, which gives each market tastes of its own around one or more
    priors."""
    assign: Assign | None = None
    """Gives tastes to held-out and new markets, from the estimated markets near them."""
    compare: Compare | None = None
    """Fits benchmark models, and scores them beside GLAM on the training and the held-out
    markets."""
    logit: Logit | None = None
    """Estimates a multinomial logit by maximum likelihood, or a nested, scaled or mixed one."""
    latent_class: LatentClass | None = None
    """Estimates a latent class model, in which each class of decision-makers has a logit of its
    own."""
    policy: Policy | None = None
    """Questions to put to a fitted model: elasticities, values in money, scenarios, sweeps and fare
    discounts."""
    network: Network = Network()
    """The tables of a network, and the observed paths and the demand on it, for `route_choice`."""
    route_choice: RouteChoice | None = None
    """Estimates a recursive logit of route choice from observed paths, and loads demand onto the
    network."""
    report: Report | None = None
    """Writes the results as an HTML report."""
    nightly: Nightly | None = None
    """The window of days, the gates and the retention of `glam-spark nightly`. The study also needs
    `aggregate` and `estimate`."""
    _written: "Study | None" = PrivateAttr(None)

    @field_validator(
        "aggregate",
        "estimate",
        "assign",
        "compare",
        "logit",
        "latent_class",
        "policy",
        "route_choice",
        "report",
        mode="before",
    )
    @classmethod
    def _bare_heading(cls, given: Any) -> Any:
        return {} if given is None else given

    @field_validator("utilities", mode="before")
    @classmethod
    def _bare_alternatives(cls, given: Any) -> Any:
        return {k: v or {} for k, v in given.items()} if isinstance(given, dict) else given

    @field_validator("groups", mode="before")
    @classmethod
    def _one_group(cls, given: Any) -> Any:
        def nested(groups: Any) -> Any:
            flat = isinstance(groups, list) and not any(isinstance(g, list) for g in groups)
            return [groups] if flat else groups

        return {k: nested(v) for k, v in given.items()} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if problems := mistakes(self):
            raise ValueError("\n  ".join(problems))
        return self

    @property
    def has_data(self) -> bool:
        return "data" in self.model_fields_set

    @property
    def paths(self) -> dict[str, str]:
        """Every path that the study gives, by its key."""
        paths = {f"network.{table}": getattr(self.network, table) for table in TABLES}
        sections = {
            **vars(self),
            "aggregate.fill.skims": self.aggregate and self.aggregate.fill.skims,
        }
        sections |= {f"data.join.{n}": join for n, join in enumerate(self.data.join)}
        paths |= {f"{key}.path": getattr(part, "path", None) for key, part in sections.items()}
        paths["report.zones"] = self.report.zones if self.report else None
        return {key: path for key, path in {"warehouse": self.warehouse, **paths}.items() if path}

    @property
    def parameters(self) -> list[str]:
        """The parameters that the utilities name, in order of first appearance."""
        return list(dict.fromkeys(name for terms in self.utilities.values() for name in terms))

    @property
    def choice_jobs(self) -> dict[str, ChoiceJob]:
        """The sections of the jobs that fit by maximum likelihood."""
        sections = {"logit": self.logit, "latent_class": self.latent_class}
        return {job: section for job, section in sections.items() if section}

    @property
    def groupings(self) -> dict[str, str]:
        """The columns by whose values a job splits the cases, each with the key that names it."""
        found = (
            {n: f"policy.{key}" for n, key in self.policy.groupings.items()} if self.policy else {}
        )
        return found | {n: f"{job}.by" for job, s in self.choice_jobs.items() for n in s.by or ()}

    @property
    def conditions(self) -> dict[Expression, str]:
        """The conditions that pick out whole cases, each with the study key that holds it."""
        scales = self.logit.scales if self.logit else {}
        found = {condition: f"logit.scales.{name}" for name, condition in scales.items()}
        return found | dict.fromkeys(self.policy.conditions if self.policy else (), "policy")

    @property
    def policy_job(self) -> str:
        """The job whose model answers the policy's questions."""
        return self.job_of(self.policy.model if self.policy else None)

    @property
    def policy_jobs(self) -> list[str]:
        """The jobs whose models the policy asks: that of `model`, then those of `beside`."""
        beside = self.policy.beside if self.policy else []
        return list(dict.fromkeys([self.policy_job, *map(self.job_of, beside)]))

    def job_of(self, model: str | None) -> str:
        """Name the job that fits one of the policy's models, or for None its default model."""
        if not model:
            return next(
                (j for j in ("estimate", "latent_class", "logit") if getattr(self, j)), "estimate"
            )
        if model == "latent_class" or (model == "logit" and (self.logit or not self.compare)):
            return model
        return "estimate" if model == "glam" else "compare"

    @property
    def modelling(self) -> dict[str, ChoiceJob | Policy]:
        """The sections that have `named_parameters` and `named_alternatives`, by job."""
        return {**self.choice_jobs, **({"policy": self.policy} if self.policy else {})}

    def has_sampling_weights(self, job: str) -> bool:
        """Whether a job has sampling weights, which invalidate its classical errors and tests."""
        if job == "route_choice" and self.route_choice:
            return self.route_choice.has_sampling_weights
        section = self.choice_jobs[job]
        return bool(
            section.population_shares or (self.data.weight and not section.frequency_weights)
        )

    def for_jobs(self, *jobs: str) -> Self:
        """Narrow the study to some jobs, dropping sections that would read other columns.

        An `estimate`, `logit` or `compare` job that has no section gets the default one.
        """
        needed = {*jobs, *(["assign", "estimate"] if {"estimate", "compare"} & {*jobs} else [])}
        needed |= set(self.policy_jobs) - {"estimate"} if "policy" in jobs else set()
        unused = dict.fromkeys({"estimate", "assign", "logit", "latent_class", "policy"} - needed)
        unused |= {"nightly": None} if "estimate" in unused else {}
        defaults = {"estimate": Estimate, "logit": Logit, "compare": Compare}
        filled = {
            job: getattr(self, job) or make() for job, make in defaults.items() if job in jobs
        }
        if self.policy and "policy" in jobs and not self.policy.model:
            model = self.policy_job.replace("estimate", "glam")
            filled["policy"] = self.policy.model_copy(update={"model": model})
        narrowed = self.model_copy(update=unused | filled)
        narrowed._written = self.as_written
        return narrowed

    @property
    def as_written(self) -> "Study":
        """The whole study, including any sections that `for_jobs` has dropped."""
        return self._written or self

    @property
    def data_keys(self) -> list[str]:
        """The keys of the inputs that make up the data: its own path, and those of its joins."""
        return ["data.path", *(f"data.join.{n}.path" for n in range(len(self.data.join)))]

    @property
    def identifying_columns(self) -> set[str]:
        """The columns whose values are names or ids, and not amounts."""
        data = self.data
        keys = (name for join in data.join for name in join.keys)
        named = [data.named_by, data.panel, self.nightly.date if self.nightly else None]
        by = self.aggregate.by if self.aggregate else []
        return {*data.id, *by, *keys, *self.groupings, *filter(None, named)}

    @property
    def expressions(self) -> list[Expression]:
        """All the expressions on the data's columns, except the definitions in `data.derive`."""
        data = {key: value for key, value in vars(self.data).items() if key != "derive"}
        return list(expressions_in(vars(self) | {"data": data, "route_choice": None}))

    @property
    def columns(self) -> set[str]:
        """The names of all the data's columns that the study reads, derived ones among them."""
        keep = self.aggregate.keep if self.aggregate else []
        named = [*self.identifying_columns, *self.data.amounts, *keep]
        named += listed(self.data.choice or [])
        return self.ingredients(*self.expressions, *map(Expression.of_column, named))

    @property
    def numbers_rows(self) -> bool:
        """Whether cases are known by their rows' numbers, for want of an id."""
        return self.has_data and not self.aggregate and not self.data.id

    @property
    def alternatives(self) -> list[str] | None:
        """The alternatives, or None where only the data can tell."""
        data = self.data
        if EVERY in self.utilities and data.layout != "wide":
            return None
        names = [*(data.counts or data.shares or self.utilities), data.outside]
        return list(dict.fromkeys(name for name in names if name and name != EVERY))

    @property
    def segment_key(self) -> str | None:
        """The name that the segment goes by: its column's, or 'segment' for an expression."""
        return (self.data.segment.column or "segment") if self.data.segment else None

    @property
    def adds_segment_key(self) -> bool:
        """Whether aggregation splits markets by segment although `by` does not say so."""
        segment = self.data.segment
        return bool(self.aggregate and segment and segment.column not in self.aggregate.by)

    @property
    def keys(self) -> list[str]:
        """The columns that identify a market."""
        if self.aggregate is None:
            return self.data.id or [ROW]
        return [*self.aggregate.by, *([str(self.segment_key)] if self.adds_segment_key else [])]

    def utility(self, alternative: str) -> dict[str, Expression]:
        """Return an alternative's terms by parameter. Its own terms override those of `*`."""
        if alternative == self.data.outside:
            return {}
        return {**self.utilities.get(EVERY, {}), **self.utilities.get(alternative, {})}

    def availability(self, alternative: str) -> Expression | None:
        """Return the condition for an alternative to be available, or None if it always is."""
        if alternative == self.data.outside:
            return None
        return self.data.available.get(alternative, self.data.available.get(EVERY))

    def terms(self, alternative: str) -> dict[str, Expression]:
        """Return an alternative's utility terms, plus a control for each endogenous attribute.

        A control's term is the attribute, from which the first stage later takes its fitted value.
        """
        controls = {
            control(name): Expression.of_column(name) for name in self.endogenous(alternative)
        }
        return self.utility(alternative) | controls

    def ingredients(self, *expressions: Expression) -> set[str]:
        """The columns that expressions read, directly or through derived ones."""
        found: set[str] = set()
        waiting = [name for expression in expressions for name in expression.columns]
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self.data.derive[name].columns if name in self.data.derive else []
        return found

    def comparisons(self, *sections: object) -> list[ast.Compare]:
        """The comparisons in some sections' expressions, and in the derived columns they read."""
        terms, derived = list(expressions_in(list(sections))), self.data.derive
        terms += [derived[name] for name in sorted(self.ingredients(*terms)) if name in derived]
        nodes = (node for term in terms for node in ast.walk(term.tree))
        return [node for node in nodes if isinstance(node, ast.Compare)]

    def endogenous(self, alternative: str) -> list[str]:
        """An alternative's endogenous attributes."""
        return [
            name
            for name, some in self.instruments.endogenous.items()
            if alternative in (some or [alternative])
            and name in self.ingredients(*self.utility(alternative).values())
        ]

    def endogenous_terms(self, alternative: str) -> list[str]:
        """Name the parameters whose terms in an alternative read an endogenous attribute."""
        attributes, utility = set(self.endogenous(alternative)), self.utility(alternative)
        return [
            name
            for name, term in utility.items()
            if attributes and attributes & self.ingredients(term)
        ]

    def instrument_columns(self, alternative: str) -> dict[str, Expression]:
        """Return the expressions that are an alternative's instruments, by their text.

        Besides its own, it has the common ones if it has an endogenous attribute. If no attribute
        is endogenous, every alternative but the outside one has them.
        """
        given = self.instruments.columns
        takes_common = self.endogenous(alternative) or not (
            self.instruments.endogenous or alternative == self.data.outside
        )
        common = given.get(EVERY, []) if takes_common else []
        return {column.text: column for column in [*common, *given.get(alternative, [])]}

    def group_instruments(self, alternative: str) -> dict[str, tuple[str, list[str]]]:
        """Return an alternative's instruments from `instruments.from_groups`, by name.

        Each is a parameter, and the other alternatives of the group over which its term is
        averaged.
        """
        return {
            f"{parameter} of others in {dimension}": (parameter, others)
            for dimension, groups in self.groups.items()
            for group in groups
            if alternative in group
            for others in [[name for name in group if name != alternative]]
            for parameter in self.instruments.from_groups
            if any(parameter in self.utility(name) for name in others)
        }

    def record(self) -> dict[str, Any]:
        """Return the resolved study as plain data that loads again, less `engine` and `spark`."""
        unrecorded = (
            {"engine", "spark"} if self.has_data else {"engine", "spark", "data", "utilities"}
        )
        return self.model_dump(mode="json", exclude_none=True, exclude=unrecorded)
