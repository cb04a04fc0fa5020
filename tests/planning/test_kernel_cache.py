"""Compiled kernels are kept, found again in a read-only image, and compiled once for a host."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import moe_placement as mp

ONE_KERNEL = "from moe_placement.allocation.greedy import *; print(least_latency(np.ones(2), 2.0))"
# root ignores permissions unless it gives that up
PLAIN = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] * (
    os.geteuid() == 0
)


@pytest.fixture
def image(tmp_path):
    """A folder with the package, which is also the home folder. Its /tmp lies beside it."""
    root, ignored = tmp_path / "image", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mp.__file__).parent, root / "moe_placement", ignore=ignored)
    (tmp_path / "tmp").mkdir()
    yield root
    subprocess.run(["chmod", "-R", "u+w", root], check=True)


def start(image, script=ONE_KERNEL, **more):
    environment = {"PATH": os.environ["PATH"], "HOME": image, "TMPDIR": image.parent / "tmp"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [*PLAIN, sys.executable, "-B", "-c", script]
    return subprocess.Popen(command, cwd=image, env=environment | more, **pipes)


def compilations(process):
    output, errors = process.communicate()
    assert (process.returncode, output.strip()) == (0, "0.5"), errors
    return errors.count("compiling moe_placement's planner")


def make_read_only(image):
    subprocess.run(["chmod", "-R", "a-w", image], check=True)


@pytest.mark.parametrize("folder", [None, "kernels"])
def test_a_cache_that_cannot_be_written_is_read(image, folder):
    chosen = {"NUMBA_CACHE_DIR": image / folder} if folder else {}
    assert compilations(start(image, **chosen)) == 1
    make_read_only(image)
    assert compilations(start(image, **chosen)) == 0


def test_the_ranks_of_a_host_compile_once_in_an_image_without_a_cache(image):
    make_read_only(image)
    assert sum(map(compilations, [start(image) for _ in range(3)])) == 1


def test_kernels_that_others_could_have_written_are_not_loaded(image):
    make_read_only(image)
    assert compilations(start(image)) == 1
    (folder,) = (image.parent / "tmp").iterdir()
    folder.chmod(0o777)
    assert compilations(start(image)) == 1


def test_compiling_is_announced_once_and_outlives_a_full_disk(image):
    script = (
        "from numba.core import caching\n"
        "def full(*args): raise OSError(28, 'No space left on device')\n"
        "caching.IndexDataCacheFile.save = full\n"
        f"{ONE_KERNEL}; least_latency(np.ones(2, 'f4'), 2.0)"
    )
    assert compilations(start(image, script)) == 1


def test_an_edit_to_one_file_of_kernels_compiles_the_others_again(image):
    assert compilations(start(image)) == 1
    with next(image.rglob("levelling.py")).open("a") as file:
        file.write("\n")
    assert compilations(start(image)) == 1


@pytest.mark.slow
def test_after_the_command_serving_compiles_nothing(image):
    command = start(image, "from moe_placement.cli import main; main(['compile'])")
    assert "kept in" in command.communicate()[0]
    make_read_only(image)
    script = (
        f"import sys; sys.path.append({str(Path(__file__).parents[1])!r})\n"
        "from support.models import *\n"
        "model = Routed()\n"
        "for options in ({'load_first': True}, {'policy': 'periodic'}, {}):\n"
        "    runtime = mp.attach(model, devices=4, spare_slots=4, interval=1, **options)\n"
        "    [model(*batch(tokens, hot=[0])) for tokens in (2, 40, 3000) * 4]\n"
        "    runtime.save('../state')\n"
        "    runtime.detach()\n"
        "mp.attach(model, devices=3, state='../state')\n"
        "print(0.5)"
    )
    assert compilations(start(image, script)) == 0
