"""MQTT topics. The 1 is the version of this layout."""


def signal(cohort: int) -> str:
    return f"thermoflock/1/{cohort}/signal"


def report(cohort: int, device: int | str) -> str:
    """`device` is a device's number, or "+" for all of them."""
    return f"thermoflock/1/{cohort}/report/{device}"


def cohort_sum(cohort: int | str) -> str:
    return f"thermoflock/1/{cohort}/sum"
