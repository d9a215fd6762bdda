"""Running a library's reader in a child process, under limits on time and memory."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from jaxfem.files.errors import Unreadable

SECONDS, SECONDS_A_MEGABYTE = 10.0, 5.0
BYTES, BYTES_A_BYTE = 2**31, 200


def read_in_child(library: str, path: Path, *arguments: Any, complaint: str) -> dict[str, Any]:
    """The result of one of the readers in worker.py. On failure, its reason fills the {} of `complaint`."""
    # Some formats keep their bulk in a second file of the same name.
    size = sum(other.stat().st_size for other in path.parent.iterdir() if other.stem == path.stem and other.is_file())
    environment = {
        **os.environ,
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONUTF8": "1",
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
    }
    silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with tempfile.TemporaryDirectory() as scratch:
        task, result = Path(scratch) / "task", Path(scratch) / "result"
        task.write_bytes(pickle.dumps((library, BYTES + BYTES_A_BYTE * size, (str(path.absolute()), *arguments))))
        command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py")), scratch]
        try:
            subprocess.run(command, env=environment, timeout=SECONDS + SECONDS_A_MEGABYTE * size / 1e6, **silent)
            outcome = (
                pickle.loads(result.read_bytes()) if result.exists() else f"{library} crashed or ran out of memory"
            )
        except subprocess.TimeoutExpired:
            outcome = f"{library} did not come to an end"
    if isinstance(outcome, str):
        raise Unreadable(complaint.replace("{}", outcome.rstrip(".")))
    return outcome
