"""Text on three topics, from what every Python installation has; and a few questions."""

from __future__ import annotations

import argparse
import inspect
import random
from collections.abc import Iterator
from pydoc_data import topics as python_manual
from typing import Any

import torch
from torch import Tensor


def _manual() -> str:
    paragraphs = "\n\n".join(python_manual.topics.values()).split("\n\n")
    prose = (each for each in paragraphs if len(each) > 200 and not each.startswith(" "))
    return "\n".join(" ".join(each.split()) for each in dict.fromkeys(prose))


def _arithmetic() -> str:
    draw, lines = random.Random(0), []
    for _ in range(2000):
        a, b, c = (draw.randint(2, 999) for _ in range(3))
        lines.append(f"({a} + {b}) * {c} = {a + b} * {c} = {(a + b) * c}")
    return "\n".join(lines)


TEXTS = {"English": _manual(), "Python": inspect.getsource(argparse), "arithmetic": _arithmetic()}
QUESTIONS = (
    "In one sentence, why is the sky blue?",
    "Write a Python one-liner that reverses a string.",
    "A train covers 180 km in 2 hours. What is its speed?",
    "Translate into French: the ships left before the storm.",
)


def passages(tokenizer: Any, count: int, tokens: int) -> Iterator[tuple[str, Tensor]]:
    """Each topic, with the ids [count, tokens] of its first passages. Short texts start again."""
    for topic, text in TEXTS.items():
        ids = torch.tensor(tokenizer(text, verbose=False).input_ids)
        yield topic, ids[torch.arange(count * tokens) % len(ids)].view(count, tokens)
