"""What a reader can be told about a file that does not explain itself."""

from __future__ import annotations

from dataclasses import dataclass

from moe_placement._checks import whole_number

HOLDS = ("counts", "ids")
COUNT_AXES, ID_AXES = ("steps", "layers", "experts"), ("tokens", "layers", "top_k")
DEFAULT_STEP_TOKENS = 256


@dataclass(frozen=True)
class ReadOptions:
    """`read_trace` documents the first three. None means that the file must say."""

    holds: str | None = None
    axes: str | None = None
    step_tokens: int | None = None
    token_shape: tuple[int, int] | None = None  # the model's layers and top-k, for bare bytes

    def __post_init__(self) -> None:
        if self.holds not in (None, *HOLDS):
            raise ValueError(f"--holds must be counts or ids, got {self.holds!r}")
        if self.step_tokens is not None:
            whole_number("--step-tokens", self.step_tokens, 1)
        if (names := self.axis_names) is None:
            return
        known = ID_AXES if "tokens" in names else COUNT_AXES
        is_valid = len(set(names) & set(known)) == len(names) and {"tokens", "experts"} & set(names)
        if not is_valid or self.holds not in (None, self.kind):
            raise ValueError(
                f"--axes must put {','.join(COUNT_AXES)} in order for counts, or "
                f"{','.join(ID_AXES)} for ids; got {self.axes!r}"
            )

    @property
    def axis_names(self) -> list[str] | None:
        if self.axes is None:
            return None
        return [name.strip().replace("-", "_") for name in self.axes.lower().split(",")]

    @property
    def kind(self) -> str | None:
        """`holds`, or what `axes` imply."""
        names = self.axis_names
        return self.holds if names is None else "ids" if "tokens" in names else "counts"
