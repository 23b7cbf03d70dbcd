"""The `report` section of a study."""

from glam_spark.study.fields import Location, Name, Section


class Report(Section):
    title: Name | None = None
    note: str | None = None
    path: Location | None = None
