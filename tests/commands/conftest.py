import json

import numpy as np
import pytest

from moe_placement.cli import main


@pytest.fixture
def command(request, tmp_path, capsys, monkeypatch):
    """Runs a line in a scratch folder, whose config.json is the test module's CONFIG."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config.json").write_text(json.dumps(request.module.CONFIG))

    def run(line, loads=None, status=0):
        if loads is not None:
            np.save("loads.npy", loads)
        assert main(line.split()) == status
        out, error = capsys.readouterr()
        return error if status else json.loads(out) if "--json" in line else out

    return run
