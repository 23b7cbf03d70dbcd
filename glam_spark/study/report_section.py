"""The `report` section of a study."""

from glam_spark.study.fields import Location, Name, Section


class Report(Section):
    """An HTML page of the results, written after each run."""

    title: Name | None = None
    """The page's title; by default the study's name."""
    note: str | None = None
    """A sentence to show under the title, such as where the data came from."""
    path: Location | None = None
    """The file to write; by default `reports/<run id>.html` in the warehouse."""
    zones: Location | None = None
    """A GeoJSON file of polygons, whose outlines the maps draw. Its coordinates must be in the
    same system as `assign.locations`, or as the network's nodes."""
    zone_name: Name | None = None
    """The property that names each polygon of `zones`; by default the first with "name" in its
    own name."""
