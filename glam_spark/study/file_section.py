"""The `files` section of a study: what a text file or a spreadsheet cannot say for itself."""

from glam_spark.study.fields import Section


class Files(Section):
    pass
