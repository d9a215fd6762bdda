import json
import shlex

import pytest

from jaxfem.cli.main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, code=0):
        status = main(shlex.split(line) + ([] if line.startswith("info") else ["--no-cache"]))
        out, err = capsys.readouterr()
        assert status == code, err
        return err if code else json.loads(out) if "--json" in line else out

    return command
