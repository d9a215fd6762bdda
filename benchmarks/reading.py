"""Time and memory to read an Abaqus file, beside meshio. Each reading has a process of its own."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import meshio
import numpy as np
from timing import peak_memory

import jaxfem as fem
from jaxfem.files.meshes.abaqus.model import read_abaqus

# meshio gives arrays and checks nothing. `read_mesh` goes on to find the boundary and to check every cell.
READERS = {"meshio": meshio.read, "our parser": read_abaqus, "read_mesh": fem.read_mesh}
SHAPES = {
    "triangles": ("CPS3", lambda cells: fem.rectangle((0, 0), (1, 1), [round((cells / 2) ** (1 / 2))] * 2)),
    "tetrahedra": ("C3D4", lambda cells: fem.box((0, 0, 0), (1, 1, 1), [round((cells / 6) ** (1 / 3))] * 3)),
    "hexahedra": ("C3D8", lambda c: fem.box((0, 0, 0), (1, 1, 1), [round(c ** (1 / 3))] * 3, cell_type="hexahedron")),
}


def write_deck(path: Path, element: str, mesh: fem.Mesh) -> None:
    points, cells = np.asarray(mesh.points), np.asarray(mesh.cells)
    with path.open("w") as file:
        file.write("*Heading\n*Node\n")
        np.savetxt(file, np.c_[1 : len(points) + 1, points], ["%d"] + ["%.9g"] * mesh.dim, ", ")
        file.write(f"*Element, type={element}, elset=all\n")
        np.savetxt(file, np.c_[1 : len(cells) + 1, cells + 1], "%d", ", ")


def read_here(reader: str, path: Path) -> None:
    before, start = peak_memory(), time.perf_counter()
    READERS[reader](path)
    print(json.dumps([time.perf_counter() - start, peak_memory() - before]))


def read_apart(reader: str, path: Path) -> list[float]:
    command = [sys.executable, __file__, "--read", reader, str(path)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def compare(shape: str, cells: int, rounds: int) -> dict[str, np.ndarray]:
    """Each reader's best seconds and bytes for a million cells."""
    element, make = SHAPES[shape]
    with tempfile.TemporaryDirectory() as folder:
        path, mesh = Path(folder) / "mesh.inp", make(cells)
        write_deck(path, element, mesh)
        ours, theirs = fem.read_mesh(path), meshio.read(path)
        if not np.array_equal(ours.points[ours.cells], theirs.points[theirs.cells[0].data]):
            raise SystemExit("The readers disagree, so their times cannot be compared.")
        runs = np.array([[read_apart(reader, path) for reader in READERS] for _ in range(rounds)])
    return dict(zip(READERS, runs.min(0) * 1e6 / mesh.n_cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.read:
        read_here(options.read[0], Path(options.read[1]))
        return
    print(
        "| a million | meshio | our parser | `read_mesh` | times as fast | time, memory a cell over those at a tenth |"
    )
    print("| --- " * 6 + "|")
    for shape in SHAPES:
        small, large = (compare(shape, cells, options.rounds) for cells in (10**5, 10**6))
        figures = " | ".join(f"{seconds:.2f} s, {memory / 1e6:.0f} MB" for seconds, memory in large.values())
        faster = ", ".join(f"{large['meshio'][0] / large[ours][0]:.2f}" for ours in list(READERS)[1:])
        growth = ", ".join(f"{ratio:.2f}" for ratio in large["read_mesh"] / small["read_mesh"])
        print(f"| {shape} | {figures} | {faster} | {growth} |", flush=True)


if __name__ == "__main__":
    main()
