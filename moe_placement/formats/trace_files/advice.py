"""What to tell the user about a file that is refused. An option is named only if it reads it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence

from moe_placement.formats.input_checks import Guess, Refusal
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.checks import flaws, is_telling
from moe_placement.formats.trace_files.options import ReadOptions

WAY_OUT = "Any layout can be loaded in Python, and its counts or ids given to mp.write_trace"
_BYTES_TO_TRY, _FEWEST_TRIES, _MOST_TRIES = 2**23, 4, 64

Read = Callable[[ReadOptions], Trace]


def read_or_advise(read: Read, options: ReadOptions, size: int) -> Trace:
    """A flawed reading stands only if none of its rivals is flawless. `size` is the file's."""
    outcome, guesses = _attempt(read, options)
    tries = min(max(_BYTES_TO_TRY // (size + 1), _FEWEST_TRIES), _MOST_TRIES)
    flawless, last_resort = list[str](), list[str]()
    for other, trace in itertools.islice(_tried(read, options, guesses, {repr(options)}), tries):
        if isinstance(trace, str):
            continue
        steps, layers, experts = trace.loads.shape
        words = f"{other.in_words()} reads it as {steps:,} steps of {layers} layers of {experts}"
        if not flaws(trace):
            flawless.append(f"{words} experts")
            if len(flawless) > 2 or (other.columns != options.columns and is_telling(trace.loads)):
                break
        elif experts >= 8 and other == options.changed({"holds": "counts"}):  # the user may know
            last_resort = [f"{words} experts, though {flaws(trace)[0]}"]
    if isinstance(outcome, Trace) and not flawless:
        return outcome
    cause = outcome if isinstance(outcome, str) else f"as {outcome.reading}, {flaws(outcome)[0]}"
    raise ValueError(". ".join([cause, *(flawless or last_resort), WAY_OUT]))


def _attempt(read: Read, options: ReadOptions) -> tuple[Trace | str, Sequence[Guess]]:
    """The trace or the cause of its refusal, and what else might be right."""
    try:
        trace = read(options)
    except ValueError as error:
        return str(error), error.guesses if isinstance(error, Refusal) else ()
    return trace, trace.rivals if flaws(trace) else ()


def _tried(
    read: Read, options: ReadOptions, guesses: Sequence[Guess], seen: set[str]
) -> Iterator[tuple[ReadOptions, Trace | str]]:
    """Each of the `guesses` in turn, and after it those that it leads to."""
    for other in filter(None, map(options.changed, guesses)):
        if repr(other) not in seen:
            seen.add(repr(other))
            outcome, further = _attempt(read, other)
            yield other, outcome
            yield from _tried(read, other, further, seen)
