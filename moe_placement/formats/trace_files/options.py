"""What a reader can be told about a file that does not explain itself."""

from __future__ import annotations

import contextlib
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace

from moe_placement._support.checks import whole_number

HOLDS = ("counts", "ids")
# The first of each is rare, and is merged away: ranks' counts are added, and requests joined.
COUNT_AXES = ("ranks", "steps", "layers", "experts")
ID_AXES = ("requests", "tokens", "layers", "top_k")
ROLES = ("step", "layer", "expert", "count", "token", "ids", "sum")
DEFAULT_STEP_TOKENS = 256


@dataclass(frozen=True)
class ReadOptions:
    """`read_trace` documents all but `token_shape`. None means that the file must say."""

    holds: str | None = None
    axes: str | None = None
    step_tokens: int | None = None
    token_shape: tuple[int, int] | None = None  # the model's layers and top-k, for bare bytes
    columns: str | Mapping[str, str] | None = None
    filler: int | None = None
    keep_warm_up: bool = False

    def __post_init__(self) -> None:
        if self.holds not in (None, *HOLDS):
            raise ValueError(f"--holds must be counts or ids, got {self.holds!r}")
        if self.step_tokens is not None:
            whole_number("--step-tokens", self.step_tokens, 1)
        if self.filler is not None:
            whole_number("--filler", self.filler, -(2**63))
        if (names := self.axis_names) is not None:
            known = ID_AXES if "tokens" in names else COUNT_AXES
            if len(set(names) & set(known)) < len(names) or not {"tokens", "experts"} & set(names):
                raise ValueError(
                    f"--axes must put {','.join(COUNT_AXES[1:])} in order for counts, or "
                    f"{','.join(ID_AXES[1:])} for ids; got {self.axes!r}"
                )
        if len(set((kinds := self._kinds()).values())) > 1:
            said = ", but ".join(f"{option} says {kind}" for option, kind in kinds.items())
            raise ValueError(f"the options disagree on what the file holds: {said}")

    @property
    def axis_names(self) -> list[str] | None:
        if self.axes is None:
            return None
        return [name.strip().replace("-", "_") for name in self.axes.lower().split(",")]

    @property
    def named(self) -> dict[str, str]:
        """The column, field or array for each role that was given. It is empty if there is none."""
        if isinstance(self.columns, str):
            parts = re.split(r",(?=\s*\w+\s*=)", self.columns)  # a name may have a comma
            pairs = [part.partition("=") for part in parts]
        else:
            pairs = [(role, "=", str(name)) for role, name in (self.columns or {}).items()]
        named = {role.strip().lower(): name.strip() for role, equals, name in pairs if equals}
        if len(named.keys() & set(ROLES)) < len(pairs):
            raise ValueError(
                "--columns must be like layer=NAME,count=NAME, with each of "
                f"{', '.join(ROLES)} at most once; got {self.columns!r}"
            )
        return named

    @property
    def kind(self) -> str | None:
        """`holds`, or what the other options imply."""
        return next(iter(self._kinds().values()), None)

    def changed(self, guess: Mapping[str, str]) -> ReadOptions | None:
        """`guess` has options, or roles for `columns`. None if it goes against the others."""
        named = self.named | {role: name for role, name in guess.items() if role in ROLES}
        with contextlib.suppress(ValueError):
            return replace(
                self,
                holds=guess.get("holds", None if guess.keys() & {"axes", "count"} else self.holds),
                axes=guess.get("axes", self.axes),
                columns=named or None,
                filler=int(guess["filler"]) if "filler" in guess else self.filler,
            )
        return None

    def in_words(self) -> str:
        """As on a command line."""
        columns = ",".join(f"{role}={name}" for role, name in self.named.items()) or None
        given = {"holds": self.holds, "axes": self.axes, "columns": columns, "filler": self.filler}
        return " ".join(f"--{k} {shlex.quote(str(x))}" for k, x in given.items() if x is not None)

    def _kinds(self) -> dict[str, str]:
        names, named = self.axis_names, self.named
        kinds = {
            "--holds": self.holds,
            "--axes": names and ("ids" if "tokens" in names else "counts"),
            "--columns count": named.get("count") and "counts",
            "--columns ids": named.get("ids") and "ids",
            "--filler": self.filler is not None and "ids",
        }
        return {option: kind for option, kind in kinds.items() if kind}
