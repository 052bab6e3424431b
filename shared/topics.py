"""MQTT topics. The 1 is the version of this layout, and "+" in place of a number means all."""


def signal(cohort: int | str) -> str:
    return f"thermoflock/1/{cohort}/signal"


def report(cohort: int, device: int | str) -> str:
    return f"thermoflock/1/{cohort}/report/{device}"


def hello(cohort: int | str, device: int | str) -> str:
    return f"thermoflock/1/{cohort}/hello/{device}"


def update(cohort: int | str, device: int | str) -> str:
    return f"thermoflock/1/{cohort}/update/{device}"


def cohort_sum(cohort: int | str) -> str:
    return f"thermoflock/1/{cohort}/sum"


REGULATION = "thermoflock/1/regulation"
"""The grid's signal, from the operator's own feed to the aggregator."""
