"""What the names of columns, fields, arrays and files say about their content."""

from __future__ import annotations

import re
from collections.abc import Iterable

# The names that people give to a token's choices, in the form that `plain` gives.
NAMES_OF_IDS = re.compile(
    r"(prompt)?routedexperts?(ids?)?|top_?k(experts?)?(ids?|idx|index|indices)?"
    r"|(selected|chosen)experts?(ids?)?|expert(ids|indices)"
)
STANDARD = ("loads", "logicalcount")  # our own name for counts, and SGLang's
RANK = re.compile(r"(?<![a-z])(?:[a-z]{0,6}rank|gpu|npu|device|worker|dp|ep|tp)[_-]?(\d+)", re.I)
LABEL = re.compile(r"([^\W\d][^\d]*?)(?<!-)(\d+)")  # such as "layer_3" or "Expert 12"

_NUMBER = "(id|idx|index|num|number|no)?"
_ROLES = {
    "step": rf"(step|iteration|iter|window|batch|(forward)?pass)s?{_NUMBER}",
    "layer": rf"(moe)?layers?{_NUMBER}",
    "expert": rf"(logical)?experts?{_NUMBER}",
    "count": r"(count|load|tokencount|numtoken|ntoken)s?|tokens",
    "token": rf"(token|tok)({_NUMBER}|pos|position)|pos|position",
    "sum": rf"(ep|dp|tp|global)?rank{_NUMBER}",
    "ids": NAMES_OF_IDS.pattern,
}
_COUNT_WORDS = r"(count|cnt|(work)?load|hist|histogram|total|freq)s?|frequenc(y|ies)|usage|hotness"
# In a column these count something. An array that is called so may as well hold ids.
_TALLY_WORDS = r"(hit|activation|assignment|selection)s?"
_OF_OTHER_THINGS = (
    rf"(req|request|seq|sequence|sample|prompt|gpu|rank|eprank|device|node|slot|k|topk|choice|time"
    rf"|timestamp|ts|(duration|latency|elapsed).*|seed|run|row|index|id|unnamed:|numexpert|nroutedexpert)s?{_NUMBER}0?|"
)


def plain(name: object) -> str:
    """A key or a column's name, without its case and separators."""
    return re.sub(r"[\s_#\ufeff-]", "", str(name).lower())


def role_of(name: str) -> str | None:
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, plain(name))), None)


def says_ids(name: str) -> bool:
    return bool(NAMES_OF_IDS.fullmatch(plain(name)))


def says_counts(name: str) -> bool:
    is_phrase = re.search("tokensperexpert|tokensrouted|routedtokens", plain(name))
    return bool(is_phrase) or _has_word(name, _COUNT_WORDS)


def says_a_tally(name: str) -> bool:
    return says_counts(name) or _has_word(name, _TALLY_WORDS)


def says_slot_map(name: str) -> bool:
    return bool(re.search("(phy|physical|slot)(to|2)(log|expert)|p2l", plain(name)))


def says_slots(name: str) -> bool:
    """Of counts."""
    return _has_word(name, r"physical|phy|slots?")


def says_neither(name: str) -> bool:
    """Of an array: that it holds what a router computes or is given, or where experts are."""
    words = r"(logit|prob|probabilitie|score|weight|map|placement|label)s?|phy"
    return _has_word(name, words) or bool(re.search("(input|token|output)ids|p2l", plain(name)))


def says_a_label(name: str) -> bool:
    """Of a column: that its numbers count no tokens."""
    return role_of(name) in ("step", "layer", "token") or bool(
        re.fullmatch(_OF_OTHER_THINGS, plain(name))
    )


def listed(names: Iterable[str], most: int = 8) -> str:
    """For a message of one line."""
    quoted = [repr(name[:40]) for name in names]
    return ", ".join(quoted[:most]) + f" and {len(quoted) - most:,} more" * (len(quoted) > most)


def _has_word(name: str, pattern: str) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    return any(re.fullmatch(pattern, word.lower()) for word in words)
