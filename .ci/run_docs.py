"""Run scripts, and the code in Markdown pages: each page's `python` blocks as one script, and its `jaxfem` commands.

Each runs in a folder of its own that holds the examples, and `printed.py` checks the numbers in today's pages. Code
that stands in two pages is run once. The pictures are kept in the folder that JAXFEM_PICTURES names.
`jaxfem app` never ends, and is left to its own tests.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
# Most of the time is compiling, which these flags shorten. What runs for long keeps XLA's defaults, and so do the
# README, the tutorial and the page on solvers, so that optimised code is checked too.
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
OPTIMISED = {"README.md", "first-solve.md", "solvers.md", "membrane.py", "monte_carlo.py", "topology.py"}


def blocks(page: Path, language: str) -> str:
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S))


def jobs_in(path: Path) -> list[tuple[str, str]]:
    """Commands, each with the text of the `page.py` that it needs."""
    if path.suffix == ".py":
        return [(f'"{sys.executable}" "{path.resolve()}"', "")]
    lines, script = blocks(path, "sh").replace("\\\n", " ").splitlines(), blocks(path, "python")
    commands = [(line[line.index("jaxfem ") :], "") for line in lines if re.search(r"(^|-m )jaxfem (?!app)", line)]
    # An earlier release's manual has only to run.
    runner = (
        "page.py"
        if "released" in path.parts
        else f'"{Path(__file__).resolve().with_name("printed.py")}" "{path.resolve()}"'
    )
    return [(f'"{sys.executable}" {runner}', script)] * bool(script) + commands


def run(job: tuple[str, str], source: Path) -> bool:
    (command, script), began = job, time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(EXAMPLES, Path(folder) / "examples")
        (Path(folder) / "page.py").write_text(script, encoding="utf-8")
        environment = (
            os.environ | {"OPENBLAS_NUM_THREADS": "1"} | ({} if source.name in OPTIMISED else {"XLA_FLAGS": QUICK})
        )
        done = subprocess.run(command, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
        for picture in Path(folder).glob("*.[pg][ni][gf]") if "JAXFEM_PICTURES" in os.environ else ():
            shutil.copy(picture, os.environ["JAXFEM_PICTURES"])
    failure = f"FAILED\n{done.stderr}" if done.returncode else ""
    print(f"{source.name}, {time.perf_counter() - began:.0f} s: {command}\n{done.stdout}{failure}", flush=True)
    return not failure


if __name__ == "__main__":
    sources = {job: path for path in map(Path, sys.argv[1:]) for job in jobs_in(path)}
    with ThreadPoolExecutor(2) as pool:
        passed = list(pool.map(run, sources, sources.values()))
    sys.exit(not all(passed))
