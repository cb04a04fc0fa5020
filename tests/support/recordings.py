"""Routing drawn from a seed, and saved in one of the many ways that people save it."""

import base64
import csv
import io
import json
import re
import shlex
from typing import NamedTuple

import numpy as np
import safetensors.numpy
import torch

NAMES = {
    "step": ["step", "iteration", "batch_idx", "forward_pass_id", "epoch_ms"],
    "layer": ["layer", "Layer", "layer_id", "layer_idx", "moe_layer", "block", "depth"],
    "expert": ["expert", "expert_id", "Expert ID", "expert_idx", "eid"],
    "count": ["count", "tokens", "num_tokens", "load", "hits", "token_count", "n", "value"],
    "token": ["token", "token_idx", "position", "t"],
    "ids": ["topk_ids", "selected_experts", "experts", "expert_ids", "picked"],
}


class Recording(NamedTuple):
    path: object
    totals: np.ndarray  # [MoE layers, experts]
    options: dict  # all that its author could tell a reader
    how: str


def record(seed, folder):
    author = Author(seed, folder)
    way = author.pick(WAYS)
    path, options = way(author)
    how = f"seed {seed}: {way.__name__} of {list(author.ids.shape)} over {author.experts} experts"
    return Recording(path, author.counts().sum(0), options, how)


def advised(refusal):
    """The arguments of `read_trace` for each piece of advice, as it is written."""
    pieces = [shlex.split(each) for each in re.findall(r"\. (--.*?) reads it as", str(refusal))]
    return [
        {
            flag[2:]: int(x) if flag == "--filler" else x
            for flag, x in zip(*[iter(words)] * 2, strict=True)
        }
        for words in pieces
    ]


class Author:
    def __init__(self, seed, folder):
        self.rng, self.folder = np.random.default_rng(seed), folder
        self.experts = self.pick([8, 16, 32, 64, 128])
        top_k = self.pick([k for k in (1, 2, 4, 6, 8) if 2 * k <= self.experts])
        layers, self.steps = self.pick([2, 3, 6, 12]), self.pick([1, 2, 5, 20])
        self.batch = self.pick([16, 40]) * (4 if self.steps < 5 else 1)
        liking = self.rng.normal(0, self.pick([0.5, 1.0]), (layers, self.experts))
        scores = liking + self.rng.gumbel(size=(self.steps * self.batch, layers, self.experts))
        self.ids = np.argsort(-scores)[..., :top_k]  # [tokens, layers, top_k]
        if self.maybe(0.3):
            self.ids = np.sort(self.ids)
        self.dense = self.pick([0, 0, 1, 3])  # layers before the first MoE layer
        self.names = {role: self.pick(names) for role, names in NAMES.items()}

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def maybe(self, chance=0.5):
        return self.rng.random() < chance

    def counts(self):
        """[steps, layers, experts]."""
        chosen = (self.ids[..., None] == np.arange(self.experts)).sum(2)
        return chosen.reshape(self.steps, self.batch, *chosen.shape[1:]).sum(1)

    def after_warm_up(self):
        """Ids, perhaps after an engine's dummy tokens, which all choose alike."""
        dummies = np.repeat(self.ids[-1:], self.pick([0, 0, 128]), axis=0)
        return np.concatenate([dummies, self.ids])

    def told(self, *roles):
        return {role: self.names[role] for role in roles}

    def save_array(self, array, axes, key, holds):
        order = self.rng.permutation(array.ndim) if self.maybe(0.4) else np.arange(array.ndim)
        array = np.ascontiguousarray(array.transpose(order)).astype(self.pick(["i4", "i8", "f4"]))
        options = {"holds": holds, "axes": ",".join(axes[i] for i in order)}
        container = self.pick(["npy", "npz", "pt", "json", "safetensors"])
        path, arrays = self.folder / f"recording.{container}", {key: array}
        if container != "npy":
            arrays |= {"router_logits": self.rng.normal(size=(4, 5))} if self.maybe() else {}
            options["columns"] = {"ids" if holds == "ids" else "count": key}
        if container == "npy":
            np.save(path, array)
        elif container == "npz":
            np.savez(path, **arrays)
        elif container == "pt":
            torch.save({name: torch.from_numpy(x) for name, x in arrays.items()}, path)
        elif container == "json":
            path.write_text(json.dumps({name: x.tolist() for name, x in arrays.items()}))
        else:
            safetensors.numpy.save_file(arrays, path)
        return path, options

    def save_table(self, rows, holds, columns):
        """`rows` are keyed by role."""
        extras = {
            "weight": lambda: round(self.rng.random(), 4),
            "model": lambda: "tiny-moe",
            "rank": lambda: 0,
            "top_k": lambda: self.ids.shape[2],
            "duration_us": lambda: int(self.rng.integers(900)),
        }
        extras = {name: make for name, make in extras.items() if self.maybe(0.15)}
        rows = [
            {self.names.get(role, role): value for role, value in row.items()}
            | {name: make() for name, make in extras.items()}
            for row in rows
        ]
        container = self.pick(["csv", "csv", "jsonl", "json"])
        path = self.folder / f"recording.{container}"
        if container == "csv":
            with open(path, "w", newline="", encoding=self.pick(["utf-8", "utf-8-sig"])) as file:
                writer = csv.DictWriter(file, list(rows[0]), delimiter=self.pick(",,;\t"))
                writer.writeheader()
                writer.writerows(rows)
        elif container == "jsonl":
            heading = [{"type": "meta", "top_k": self.ids.shape[2]}] * self.maybe()
            path.write_text("".join(json.dumps(row) + "\n" for row in heading + rows))
        else:
            path.write_text(json.dumps({"records": rows} if self.maybe() else rows))
        return path, {"holds": holds, "columns": columns}


def array_of_counts(author):
    counts = np.pad(author.counts(), [(0, 0), (author.dense, 0), (0, 0)])
    axes, key = ["steps", "layers", "experts"], author.pick(["counts", "data", "expert_load"])
    if author.maybe():
        counts, axes = counts.sum(0), axes[1:]
    return author.save_array(counts, axes, key, "counts")


def array_of_ids(author):
    ids, axes = author.after_warm_up(), ["tokens", "layers", "top_k"]
    ids = np.pad(ids, [(0, 0), (author.dense, 0), (0, 0)], constant_values=author.pick([0, -1]))
    filler = author.pick([None, None, -1, author.experts])
    if filler is not None:  # padding tokens
        ids = np.pad(ids, [(0, 8), (0, 0), (0, 0)], constant_values=filler)
    if author.maybe(0.2):
        ids, axes = ids.reshape(4, -1, *ids.shape[1:]), ["requests", *axes]
    elif ids.shape[2] == 1 and author.maybe():
        ids, axes = ids[..., 0], axes[:2]
    path, options = author.save_array(ids, axes, author.pick(["topk_ids", "data", "routes"]), "ids")
    return path, options | {"filler": -1 if filler is None else filler}


def long_counts(author):
    counts, has_steps, has_zeros = author.counts(), author.maybe(), author.maybe()
    counts = counts if has_steps else counts.sum(0, keepdims=True)
    rows = [
        ({"step": step} if has_steps else {})
        | {"layer": layer + author.dense, "expert": expert, "count": int(count)}
        for (step, layer, expert), count in np.ndenumerate(counts)
        if count or has_zeros
    ]
    return author.save_table(rows, "counts", author.told(*rows[0]))


def row_for_each_list(author, array, by, role, prefix):
    """`array` is [`by`, layers, n]. Its lists go in one column, or in numbered ones."""
    rows = [
        {by: index, "layer": layer + author.dense}
        | ({f"{prefix}{i}": value for i, value in enumerate(row)} if prefix else {role: row})
        for index, layers in enumerate(array.tolist())
        for layer, row in enumerate(layers)
    ]
    told = author.told(by, "layer") | {role: prefix or author.names[role]}
    return author.save_table(rows, "ids" if role == "ids" else "counts", told)


def counts_by_layer(author):
    prefix = author.pick(["expert_", "e", None])
    return row_for_each_list(author, author.counts(), "step", "count", prefix)


def row_for_each_choice(author):
    rows = [
        {"token": token, "layer": layer + author.dense, "expert": int(expert)}
        for (token, layer, _), expert in np.ndenumerate(author.ids)
    ]
    if author.maybe():
        rows.sort(key=lambda row: row["layer"])
    told = author.told("token", "layer") | {"ids": author.names["expert"]}
    return author.save_table(rows, "ids", told)


def row_for_each_token(author):
    prefix = author.pick(["top", "expert_", None, None])
    return row_for_each_list(author, author.after_warm_up(), "token", "ids", prefix)


def row_for_each_batch(author):
    batches = author.ids.reshape(author.steps, author.batch, *author.ids.shape[1:]).swapaxes(1, 2)
    return row_for_each_list(author, batches, "step", "ids", None)


def servers_answers(author):
    is_encoded, path = author.maybe(), author.folder / "answers.jsonl"
    with open(path, "w") as file:
        for ids in np.split(np.pad(author.ids, [(0, 0), (author.dense, 0), (0, 0)]), 4):
            np.save(saved := io.BytesIO(), ids)
            routed = base64.b64encode(saved.getvalue()).decode() if is_encoded else ids.tolist()
            print(json.dumps({"choices": [{"text": "hi", "routed_experts": routed}]}), file=file)
    return path, {}


WAYS = [
    *[array_of_counts, array_of_ids, long_counts] * 2,
    *(counts_by_layer, row_for_each_choice, row_for_each_token, row_for_each_batch),
    servers_answers,
]
