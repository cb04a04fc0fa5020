"""Reading token counts from every supported kind of file."""

import io
import json
import pickle
import zipfile

import numpy as np
import pytest
import safetensors.numpy
import torch

import moe_placement as mp
from moe_placement.formats.trace_files.detection import read_numbered_trace
from moe_placement.formats.trace_files.native import TraceWriter

LOADS = np.arange(24).reshape(2, 3, 4) * 7
LONG = "step,layer,expert,count\n" + "".join(
    f"{t},{layer + 3},{e},{count}\n" for (t, layer, e), count in np.ndenumerate(LOADS)
)
WIDE = ",ep_0,ep_1,ep_2,ep_3\n" + "".join(
    f"layer_{layer + 3}," + ",".join(map(str, row)) + "\n" for layer, row in enumerate(LOADS[0])
)
SAVED_AS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a bom": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "spaces": lambda text: text.replace(",", " , ").encode(),
    "upper case": lambda text: text.upper().encode(),
    "title": lambda text: ("Zählung, run 7\n\n" + text).encode("cp1252"),
    "empty rows": lambda text: text.replace("\n", "\n,,,\n\n").encode(),
    "decimals": lambda text: text.replace("7\n", "7.0\n").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace("7\n", "7,0\n").encode(),
}


class Payload:
    def __reduce__(self):
        return pytest.fail, ("a pickle was run",)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "counts"


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize(
    ("text", "loads"), [(LONG, LOADS), (WIDE, LOADS[:1])], ids=["long", "wide"]
)
def test_csv_as_people_save_it(path, saved_as, text, loads):
    path.write_bytes(SAVED_AS[saved_as](text))
    trace = read_numbered_trace(path)
    assert (trace.loads.tolist(), trace.layer_ids) == (loads.tolist(), [3, 4, 5])


@pytest.mark.parametrize(
    ("text", "loads"),
    [
        ("count,expert,layer\n5,1,0\n", [[[0, 5]]]),
        ("layer,e1,e0\n0,1,2\n", [[[2, 1]]]),
        ("# layer,e0,e1,note\n0,1,2,warm\n# a comment\n1,3,4,\n", [[[1, 2], [3, 4]]]),
        (",0,1\n0,5,6\n1,7,8\n", [[[5, 6], [7, 8]]]),
        ("step,layer,e0,e1\n9,0,1,2\n4,0,3,4\n", [[[3, 4]], [[1, 2]]]),
        ('layer,e0,e1\n0,"1,234,567",1.2e3\n', [[[1234567, 1200]]]),
    ],
)
def test_csv_layouts(path, text, loads):
    path.write_text(text)
    assert mp.read_trace(path).tolist() == loads


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("1,2,3,4\n5,6,7,8\n", "no header"),
        ("layer,expert,count\n", "no counts"),
        ("layer,expert,count\n0,0,0\n", "every count is zero"),
        ("layer,expert,count\n0,0,-3\n", "line 2.*negative"),
        ("layer,expert,count\n#DIV/0!,0,1\n0,1,1\n", "line 2.*not a number"),
        ("layer,expert,count\n0,0,1.5\n", "line 2.*not a whole"),
        ("layer,expert,count\n0,0,nan\n", "line 2.*not a whole"),
        ("layer;expert;count\n0;0;1.000\n", "line 2.*ambiguous"),
        ("layer,expert,count\n0,0,1,234\n", "line 2 has 4 values"),
        ("layer,expert,count\n0,0,1\n0,0,2\n", "several counts for expert 0"),
        ("layer,expert,count\n0,1000000000000,1\n", "over the limit"),
        ("step,layer,expert,count\n" + "".join(f"{i},{i},65000,1\n" for i in range(999)), "limit"),
        (WIDE[:-8], "line 4 has"),
        ("layer,e0,e2\n0,1,2\n", "gap"),
        ('{"logical_count": [[1, 2], [3', "truncated"),
        ('{"logical_count": [[1, 2], [3]]}', "ragged"),
        ('{"counts": 1}', "non-empty shape"),
        ('{"a": [1], "b": [2]}', "logical_count"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_text_gets_one_line(path, text, cause):
    path.write_text(text)
    with pytest.raises(ValueError, match=cause) as caught:
        mp.read_trace(path)
    assert str(caught.value).startswith(str(path))
    assert "\n" not in str(caught.value)


def write_native(path):
    writer = TraceWriter(path, [3, 4, 5], 4)
    for window in LOADS:
        writer.append(window)
    writer.close()


def written_by(save):
    def write(path):
        with open(path, "wb") as file:
            save(file)

    return write


BINARY = {
    "ours": write_native,
    "safetensors": lambda path: safetensors.numpy.save_file({"loads": LOADS}, path),
    "npy": written_by(lambda file: np.save(file, np.asfortranarray(LOADS, dtype=">f4"))),
    "npz": written_by(lambda file: np.savez_compressed(file, other=[1], loads=LOADS)),
    "pt": lambda path: torch.save({"rank": 0, "logical_count": torch.tensor(LOADS)}, path),
    "json": lambda path: path.write_text(json.dumps({"logical_count": LOADS.tolist()}), "utf-16"),
}


@pytest.mark.parametrize("kind", BINARY)
def test_whole_files_read_and_truncated_ones_are_refused(path, kind):
    BINARY[kind](path)
    assert mp.read_trace(path).tolist() == LOADS.tolist()
    content = path.read_bytes()
    for length in range(0, len(content), 7):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=str(path)):
            mp.read_trace(path)


@pytest.mark.parametrize(
    "save",
    [
        lambda file: np.save(file, np.array([Payload()])),
        lambda file: np.savez(file, loads=np.array([Payload()])),
        lambda file: torch.save({"logical_count": Payload()}, file),
        lambda file: pickle.dump(Payload(), file),
    ],
)
def test_pickles_are_never_run(path, save):
    written_by(save)(path)
    with pytest.raises(ValueError, match=r"pickle.*If you trust it"):
        mp.read_trace(path)


def test_huge_shapes_are_refused_before_allocating(path):
    header = io.BytesIO()
    shape = {"descr": "<i8", "fortran_order": False, "shape": (10**9, 64, 256)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("loads.npy", header.getvalue())
    with pytest.raises(ValueError, match="over the limit"):
        mp.read_trace(path)
    torch.save({"logical_count": torch.ones(1).expand(10**9, 64, 256)}, path)
    with pytest.raises(ValueError, match="over the limit"):
        mp.read_trace(path)


def test_our_trace_is_safetensors_and_survives_a_torn_append(path):
    write_native(path)
    assert safetensors.numpy.load_file(path)["loads"].tolist() == LOADS.tolist()
    path.write_bytes(path.read_bytes() + b"\1" * 50)
    trace = read_numbered_trace(path)
    assert (trace.loads.tolist(), trace.layer_ids) == (LOADS.tolist(), [3, 4, 5])
    path.write_bytes(path.read_bytes().replace(b'"version": "1"', b'"version": "2"'))
    with pytest.raises(ValueError, match="version '2'"):
        mp.read_trace(path)


def test_a_second_run_keeps_the_first_trace(tmp_path):
    write_native(tmp_path / "loads.safetensors")
    TraceWriter(tmp_path / "loads.safetensors", [0], 2).close()
    assert mp.read_trace(tmp_path / "loads.1.safetensors").tolist() == LOADS.tolist()


def test_sglang_per_pass_files_are_mapped_and_summed(tmp_path):
    for rank in range(2):
        records = [
            {"forward_pass_id": n, "global_physical_count": torch.tensor([[1, 10, 100]]) * n}
            for n in (2, 1)
        ]
        content = {"records": records, "last_physical_to_logical_map": torch.tensor([[1, 0, 1]])}
        torch.save(content, tmp_path / f"recorder_{rank}.pt")
    assert mp.read_trace(tmp_path).tolist() == [[[20, 202]], [[40, 404]]]


def test_tensorrt_ranks_are_summed_in_numeric_order(tmp_path):
    (tmp_path / "meta_info.json").write_text('{"num_experts": 4, "num_experts_per_token": 2}')
    for rank in range(2):
        tensors = {f"{99 + t}_{9 + n}": LOADS[t, n] for t in range(2) for n in range(3)}
        safetensors.numpy.save_file(tensors, tmp_path / f"rank{rank}.safetensors")
    trace = read_numbered_trace(tmp_path)
    assert (trace.loads.tolist(), trace.layer_ids) == ((2 * LOADS).tolist(), [9, 10, 11])
