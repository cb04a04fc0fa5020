"""Telling whether an engine that was never tested still has what the plugin uses."""

from __future__ import annotations

import inspect
import logging
import pkgutil
import re
from collections.abc import Sequence
from typing import Any, NamedTuple


class Interface(NamedTuple):
    """A function whose parameters begin with `names`, or a class whose objects have them."""

    path: str  # "module:attribute"
    names: str  # parted by spaces
    is_whole: bool = False  # the function may have no others, because the plugin stands in for it

    def difference(self) -> str | None:
        wanted = self.names.split()
        try:
            found = pkgutil.resolve_name(self.path)
            if inspect.isclass(found):
                missing = [name for name in wanted if name not in _attributes(found)]
                return f"{self.path} has no {', '.join(missing)}" if missing else None
            taken = [x for x in inspect.signature(found).parameters if x not in ("self", "cls")]
        except Exception as error:
            return f"{self.path} cannot be used ({type(error).__name__}: {error})"
        if (taken if self.is_whole else taken[: len(wanted)]) != wanted:
            return f"{self.path} takes ({', '.join(taken)}), not ({', '.join(wanted)})"
        return None


class Release(NamedTuple):
    engine: str
    version: str
    oldest: tuple[int, ...]  # that was tested
    newest: tuple[int, ...]

    @property
    def is_tested(self) -> bool:
        found = tuple(int(part) for part in re.findall(r"\d+", self.version)[:3])
        return self.oldest <= found and found[: len(self.newest)] <= self.newest

    def allows(self, job: str, interfaces: Sequence[Interface], logger: logging.Logger) -> bool:
        """Whether the plugin can do `job`. On an untested release, the answer is logged."""
        if self.is_tested:
            return True
        name = f"{self.engine} {self.version}"
        if differences := [text for each in interfaces if (text := each.difference())]:
            logger.error(
                "moe_placement cannot %s in %s, and leaves that to the engine: %s. A later "
                "moe-placement may support it",
                *(job, name, "; ".join(differences)),
            )
        else:
            logger.warning(
                "moe_placement was not tested with %s. The interfaces that it needs to %s fit, so "
                "it goes ahead",
                *(name, job),
            )
        return not differences


def _attributes(kind: Any) -> set[str]:
    """With its fields, and the names that its constructor mentions."""
    constructor = getattr(inspect.unwrap(kind.__init__), "__code__", None)
    fields = getattr(kind, "__dataclass_fields__", ())
    return {*dir(kind), *fields, *(constructor.co_names if constructor else ())}
