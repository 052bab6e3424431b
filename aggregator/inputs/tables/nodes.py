"""Several nodes or auctions in one table: finding their column, and keeping one of them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path

from aggregator.errors import InputError
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.headings import time_columns
from aggregator.inputs.tables.sheets import Row
from aggregator.inputs.tables.stamps import LEAST_HOURS, parse_stamp
from aggregator.inputs.tables.table import Table, column_key, listing, name_key, quote, top_rows

_MAX_NAMES = 100_000
TIME_ROLES = "stamp", "seconds", "year", "month", "day", "clock", "hour_ending", "minute"
_NODE_LIKE = re.compile(r".*(node|location|area|region|hub|station|site|zone)(name|id|code)?")
_NO_NODE = re.compile(
    r"currency|unit|uom|status|quality|flag|note|comment|remark|source|type|kind|resolution|"
    r"day|time|tz|market|product|auction|version|dst|conditions?|summary|icon|weather|sky|"
    r"währung|einheit|^$"
)


def find_node_column(table: Table, positions: dict[str, int], choices: Choices) -> int | None:
    """In a plain table: one that tells apart rows with the same time, or has the wanted node."""
    rows = [
        cells for line, cells in top_rows(table.sheet, table.separator) if line >= table.first_line
    ]
    rows = [cells for cells in rows if len(cells) == len(table.header)]
    free = [
        at
        for at in range(len(table.header))
        if at not in (*positions.values(), *time_columns(table))
    ]
    if "node" not in positions and choices.node:
        wanted = name_key(choices.node)
        keys = {at: column_key(table.header[at]) for at in free}
        texts = [at for at in free if rows and re.search("[^\\W\\d]", rows[0][at])]
        found = [at for at in texts if any(name_key(cells[at]) == wanted for cells in rows)]
        found += [at for at in free if _NODE_LIKE.fullmatch(keys[at]) and "time" not in keys[at]]
        # A file of one node, or of one after another, may name it under any heading.
        found += [
            at
            for at in texts
            if len({cells[at] for cells in rows}) == 1 and not _NO_NODE.search(keys[at])
        ]
        if found:
            return found[0]
    if choices.naming.only or (at := _telling_apart(rows, positions, free)) is None:
        return None
    if _counts_hours(rows, positions, at):
        both = f"{table.header[positions['stamp']]}+{table.header[at]}"
        raise table.error(
            f"its times are only dates. If {quote(table.header[at])} counts the hours or periods "
            f"of each, give {choices.flag('time_column')} {quote(both)}."
        )
    if "node" not in positions:
        return at
    examples = dict.fromkeys(f"{table.header[at]}={cells[at]}" for cells in rows)
    raise table.error(
        f"its rows also differ by {quote(table.header[at])}. "
        f"Give {choices.flag('only')} with one of {listing(examples)}."
    )


def _counts_hours(rows: list[list[str]], positions: dict[str, int], at: int) -> bool:
    """Whether a column numbers the rows of each date, in a table with no times of day."""
    if "stamp" not in positions or {"clock", "hour_ending"} & {*positions}:
        return False
    stamps = (parse_stamp(cells[positions["stamp"]]) for cells in rows)
    names = {cells[at] for cells in rows}
    return (
        not any(stamp and stamp[1].seconds for stamp in stamps)
        and len(names) >= LEAST_HOURS
        and all(re.fullmatch(r"\D{0,2}\d{1,3}(\D\d\d?)?", name) for name in names)
    )


def _telling_apart(rows: list[list[str]], positions: dict[str, int], free: list[int]) -> int | None:
    keys = [at for role, at in positions.items() if role in (*TIME_ROLES, "node")]
    alike = defaultdict(list)
    for cells in rows:
        alike[tuple(cells[at] for at in keys)].append(cells)
    rivals = [
        each for each in alike.values() if len({cells[positions["value"]] for cells in each}) > 1
    ]
    # A few may be the hour that a change of the clocks repeats.
    if 2 * len(rivals) <= len(alike) or (len(rivals) == 1 and len(rows) == 2):
        return None
    most = max(map(len, alike.values()))
    for at in free:
        names = {cells[at] for cells in rows}
        told_apart = sum(len({cells[at] for cells in each}) == len(each) for each in rivals)
        if len(names) <= most and 2 * told_apart > len(rivals):
            return at
    return None


class NodeFilter:
    """Lets through the rows of one node, the first unless one is wanted, and lists the rest."""

    def __init__(self, wanted: str | None) -> None:
        self._wanted = None if wanted is None else name_key(wanted)
        self._names: dict[str, str] = {}

    def select(self, rows: Iterator[Row], at: int) -> Iterator[Row]:
        verdicts: dict[str, bool] = {}
        for row in rows:
            cell = row[1][at]
            verdict = verdicts.get(cell)
            if verdict is None:
                key = name_key(cell)
                self._wanted = key if self._wanted is None else self._wanted
                verdict = key == self._wanted
                if verdict or len(verdicts) < _MAX_NAMES:
                    verdicts[cell] = verdict
                    self._names.setdefault(key, cell.strip())
            if verdict:
                yield row

    def settle(self, path: Path, choices: Choices) -> str:
        """The name of the node that was read, once all rows are through."""
        if not self._names:
            return ""
        names = sorted(self._names.values())
        if choices.node is None and len(names) > 1:
            raise InputError(
                f"{path}: it has {len(names):,} nodes. "
                f"Give {choices.node_flag} with one of {listing(names)}."
            )
        if self._wanted not in self._names:
            close = get_close_matches(self._wanted or "", self._names, 3)
            ordered = dict.fromkeys([self._names[key] for key in close] + names)
            raise InputError(
                f"{path}: it has no node {quote(choices.node or '')}. "
                f"Give {choices.node_flag} with one of {listing(ordered)}."
            )
        return self._names[self._wanted]
