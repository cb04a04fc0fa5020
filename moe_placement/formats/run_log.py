"""The run log: JSON Lines, one record per window."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, Literal, TypedDict, cast

from moe_placement.formats.files import PathLike, set_aside
from moe_placement.formats.input_checks import check_version, reading
from moe_placement.formats.recording import Recording

RUN_LOG_VERSION = 1
_LONGEST_LINE = 2**26

# What `measured_seconds` covers: the experts of each layer; whole passes, when some were compiled;
# or all the time from one pass to the next, when some were replayed from the script's own graph.
# An engine's run is "modelled": nothing is timed, and its measured fields repeat the modelled ones.
Timing = Literal["layers", "passes", "replays", "modelled"]


class _LaterRunFields(TypedDict, total=False):
    model: str  # its name or path
    started: str  # ISO 8601, with the time zone
    redundant_bytes: int  # in a trial: what the redundant experts take on a rank; 0 if unknown
    recording: Recording  # the fields that never change


class RunInfo(_LaterRunFields):
    """What was served, and on what."""

    policy: str
    interval: int  # forward passes in a window
    devices: str  # "simulated", "local", "distributed", or the name of an engine
    layer_names: list[str]  # module names
    layer_ids: list[int]  # the model's own layer numbers, dense layers counted
    experts: int
    slots: list[list[list[int]]]  # the first placement, [layers, ranks, slots]


class _Alternatives(TypedDict, total=False):
    """Modelled seconds with copies, in windows whose single steps are known."""

    compared_seconds: float  # the engine's own
    choosing_seconds: float  # the plugin's, had it chosen the replicas too
    bare_seconds: float  # the plugin's, with no redundant experts


class EngineFigures(_Alternatives):
    """What an engine's own policy did in a window, over all layers. Seconds are modelled."""

    copies: int
    copy_seconds: float
    seconds: float  # as `placed_seconds`
    imbalance: float


class _OccasionalFields(TypedDict, total=False):
    run: RunInfo  # in the first record only
    # [layers, experts], summed since the last record that had it. Large models log it less often,
    # to keep records short.
    expert_loads: list[list[int]]
    timing: Timing  # "layers" if absent
    computed_tokens: int  # `tokens`, and the padding that the experts computed; `tokens` if absent
    # The busiest rank's tokens in each pass, as they were really split, over the mean. It is absent
    # unless `timing` is "layers".
    served_imbalance: list[float]
    # The part of `copies` and `measured_copy_seconds` that was inside passes; none if absent.
    load_first_copies: list[int]
    load_first_copy_seconds: float
    # Dispatch and combine, where processes time them; and the bytes of those that cross nodes.
    measured_exchange_seconds: list[float]
    modelled_exchange_seconds: list[float]
    cross_node_bytes: int
    rank_tokens: list[int]  # each rank's share of the counts, split evenly and summed over layers
    unmoved_rank_tokens: list[int]
    slow_ranks: list[int]  # by the speeds in `cost`; none if absent
    top_k: int
    batch_sizes: list[list[float]]  # as in a Recording
    other_seconds: float  # of all passes, measured outside the experts and the exchange
    steps: int  # that an engine made. Its seconds are for all, though `passes` were counted
    engine: EngineFigures  # in a trial, where all other fields say what would have happened


class WindowRecord(_OccasionalFields):
    """One window. Lists of numbers have an entry per layer."""

    version: int
    window: int
    passes: int
    tokens: int  # routed tokens, summed over layers and top-k choices
    elapsed_seconds: float  # since attach
    measured_seconds: list[float]  # the busiest rank's expert time, summed over passes
    modelled_seconds: list[float]  # the same, priced by `cost` from the tokens each slot got
    # Each pass's counts, split by the rule in force and priced by `cost`, on the placement that
    # served them and on the first one. The difference is what moving saved, by the model. These
    # two include the exchange, if `cost` has one.
    placed_seconds: list[float]
    unmoved_seconds: list[float]
    imbalance: list[float]  # the busiest rank's tokens over the mean; 1 for an idle layer
    unmoved_imbalance: list[float]
    paper_latency: list[float]  # max r / (1 + x)
    paper_reconfiguration: list[int]  # L1 distance of the replica counts
    copies: list[int]  # made since the previous record
    bytes: int
    measured_copy_seconds: float
    modelled_copy_seconds: float
    moves: list[list[int]]  # [layer, rank, slot, new expert], in the order made
    cost: dict[str, Any]  # the fields of CostModel
    errors: list[str]


class RunLogWriter:
    """Appends whole lines, so that the log opens up to its last window after any crash."""

    def __init__(self, path: PathLike) -> None:
        set_aside(path)
        self._file = open(path, "wb", buffering=0)  # noqa: SIM115 (open for the whole run)
        self._size = 0

    def append(self, record: WindowRecord) -> None:
        """Write one record. If the disk refuses part of it, none of it stays."""
        line = json.dumps(record, separators=(",", ":"), allow_nan=False).encode() + b"\n"
        written = 0
        try:
            while written < len(line):
                written += self._file.write(line[written:])
        except OSError:
            if written:
                self._file.truncate(self._size)
                self._file.seek(self._size)
            raise
        self._size += written

    def close(self) -> None:
        self._file.close()


def read_run_log(path: PathLike) -> Iterator[WindowRecord]:
    """Each whole record in turn. A last line that a crash cut short is left out."""
    with reading(path), open(path, "rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"line {number} is over the limit of {_LONGEST_LINE:,} bytes")
            if not line.strip():
                continue
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                if number > 1 and not line.endswith(b"\n"):
                    return
                raise ValueError(f"line {number} is not JSON: is this a run log?") from None
            if not isinstance(record, dict) or "window" not in record:
                raise ValueError(f"line {number} is not a window's record: is this a run log?")
            if record.get("version") != RUN_LOG_VERSION:
                check_version("run log", record.get("version"), RUN_LOG_VERSION)
            if missing := WindowRecord.__required_keys__ - record.keys():
                raise ValueError(f"line {number} lacks {', '.join(sorted(missing))}")
            yield cast(WindowRecord, record)
