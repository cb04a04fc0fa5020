"""Scrapes of a /metrics endpoint, in Prometheus's text format."""

from __future__ import annotations

import re
from collections import defaultdict

from moe_placement.formats.input_checks import Refusal
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import counts, names
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table import Row, Table

OPENING = re.compile(r'^(# TYPE [\w:]+ (counter|gauge|histogram|summary)|[\w:]+\{\w+=")', re.M)
_SAMPLE = re.compile(
    r"([\w:]+)(?:\{(.*)\})?\s+(-?\d+\.?\d*(?:e[-+]?\d+)?|[-+]?inf|nan)(?:\s+(\d+\.?\d*))?(\s+#.*)?",
    re.I,
)


def read_scrapes(text: str, options: ReadOptions) -> Trace:
    """One metric with labels for the layer and the expert. It is summed over its other labels."""
    metrics, counters = defaultdict[str, list[Row]](list), set[str]()
    scrapes, in_scrape = defaultdict[str, int](int), defaultdict[str, set[str]](set)
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("#"):
            counters |= {*re.findall(r"^# TYPE (\S+) counter", line)}
            continue
        if not (match := _SAMPLE.fullmatch(line)):
            raise ValueError(f"truncated or damaged metrics: line {number} is no sample")
        name, series, value, time = match[1], match[2] or "", match[3], match[4]
        if series in in_scrape[name]:
            scrapes[name], in_scrape[name] = scrapes[name] + 1, set()
        in_scrape[name].add(series)
        labels = dict(re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', series))
        roles = {names.role_of(label) or "": label for label in labels} | options.named
        cells = [labels.pop(roles.get(role, ""), None) for role in ("layer", "expert")]
        step = round(float(time)) if time else scrapes[name]
        if None not in cells and not name.endswith("_created"):
            metrics[name].append((number, [*cells, step, sorted(labels.items()), float(value)]))
    wanted = [name for name in metrics if options.named.get("count", name) == name]
    if len(wanted) != 1:
        cause = f"{len(wanted)} of its metrics have labels for the layer and the expert"
        raise Refusal(cause, [{"count": name} for name in metrics])
    (name,), roles_in_rows = wanted, ["layer", "expert", "step", "sum", "count"]
    table = Table(roles_in_rows, lambda: iter(metrics[name]))
    keys = table.keys({role: index for index, role in enumerate(roles_in_rows)}, *roles_in_rows)
    is_counter = name in counters or name.endswith("_total")
    trace = counts.gathered(keys, keys.pop("count"), are_totals=is_counter)
    others = [each for each in in_scrape if each != name]
    return trace.noting(f"the metric {name!r}", names.listed(others))
