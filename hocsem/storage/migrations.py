"""Bring the records of an older file up to today's schema. Inner records come first."""

from collections.abc import Callable

from hocsem.storage.codec import Record


def _from_version_1(record: Record) -> None:
    fields = record.fields = {key.lstrip("_"): value for key, value in record.fields.items()}
    if record.tag == "estimator":
        vectors = fields.pop("weights")
        fields["method"] = "refined" if vectors is None else "eigen"
        fields["settings"] = {} if vectors is None else {"w1": vectors[0], "w2": vectors[1]}
    elif record.tag.endswith("_results"):
        orientation, settings = fields.pop("orientation"), fields["estimator"].fields["settings"]
        if settings:
            settings["orientation"] = orientation


STEPS: list[Callable[[Record], None]] = [_from_version_1]
"""``STEPS[v - 1:]`` takes a record of version v to the current one."""
