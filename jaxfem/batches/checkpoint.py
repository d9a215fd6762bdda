"""The folder from which a killed batch resumes.

Format 1: `manifest.json`, and for each finished chunk `chunk-<number>.npz`, which holds the leaves of its
results in order, as `arr_0`, `arr_1` and so on. Once a batch is extended, a chunk may hold only its first members.
"""

import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfem.base.atomic import PARTIAL, replacing

FORMAT = 1
REMEDY = "Nothing in it was changed. Pass another folder, or delete this one to start again."


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], inputs: list[np.ndarray], structure: Any, mesh: Any) -> None:
        """Open the folder, and refuse it if it is not a checkpoint of these inputs, or of their first members."""
        self.folder, devices = Path(folder), jax.devices() if mesh is None else list(mesh.devices.flat)
        self.writes = jax.process_index() == min(device.process_index for device in devices)
        self.devices = f"{len(devices)} {devices[0].platform}"
        self.inputs, self.count = _digest_inputs(inputs, structure), len(inputs[0])
        self.manifest = self._read_manifest()
        self.members = self.count
        if self.manifest is not None and self.manifest["inputs"] != self.inputs:
            self.members = self.manifest.get("members") or self._members_stored(self.manifest["chunk"])
            if self.manifest["inputs"] != _digest_inputs([leaf[: self.members] for leaf in inputs], structure):
                raise self.refusal(
                    f"was left by other inputs. To extend it, the inputs must begin with its {self.members:,} members"
                    if "members" in self.manifest
                    else "was left by other inputs. To extend it, first finish it, and then add members at the end"
                )

    def chunk(self, wanted: int) -> int:
        """The folder's own size, unless it is extended from a single chunk, as it is after a small trial."""
        if self.manifest is None:
            return wanted
        own = self.manifest["chunk"]
        return max(own, wanted) if self.members <= own < self.count else own

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"the checkpoint folder {self.folder} {cause}. {REMEDY}")

    def match(self, program: str) -> bool:
        """Refuse another program. True if only the stored results can tell.

        The program's fingerprint changes with the libraries and devices, and an upgrade must not void a folder.
        """
        assert self.manifest is not None
        if self.manifest["program"] != program and self.manifest["environment"] == _environment(self.devices):
            raise self.refusal("was left by another computation: the function, or a value that it closes over, differs")
        return self.manifest["program"] != program

    def claim(self, program: str, chunk: int) -> None:
        """Start the folder for these inputs, or extend it to them."""
        if self.writes:
            self.folder.mkdir(parents=True, exist_ok=True)
            manifest = {"format": FORMAT, "inputs": self.inputs, "members": self.count, "chunk": chunk}
            manifest |= {"program": program, "environment": _environment(self.devices)}
            with replacing(self.folder / "manifest.json") as scratch:
                scratch.write_text(json.dumps(manifest, indent=1))

    def load(self, number: int) -> list[np.ndarray] | None:
        """A chunk's results, or None if it is missing or damaged."""
        try:
            with self._path(number).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                results = [stored[f"arr_{k}"] for k in range(len(stored.files))]
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
            return None
        return results if results and all(leaf.ndim for leaf in results) else None

    def save(self, number: int, results: list[np.ndarray]) -> None:
        if self.writes:
            with replacing(self._path(number)) as scratch, scratch.open("wb") as file:
                np.savez(file, *results)

    def _path(self, number: int) -> Path:
        return self.folder / f"chunk-{number:08d}.npz"

    def _members_stored(self, chunk: int) -> int:
        """For a manifest that does not count its members. It is their number if the run was finished."""
        numbers = [int(path.stem[-8:]) for path in self.folder.glob("chunk-" + "[0-9]" * 8 + ".npz")]
        last = self.load(max(numbers, default=0))
        return max(numbers) * chunk + len(last[0]) if last else 0

    def _read_manifest(self) -> dict[str, Any] | None:
        path = self.folder / "manifest.json"
        if self.folder.exists() and not self.folder.is_dir():
            raise self.refusal("is a file")
        if not path.exists():
            if self.folder.exists() and any(entry.suffix != PARTIAL for entry in self.folder.iterdir()):
                raise self.refusal("holds other files and no manifest.json")
            return None
        try:
            manifest = json.loads(path.read_bytes())
            version = manifest["format"]
            whole = version != FORMAT or (
                {"inputs", "program", "environment"} <= set(manifest)
                and all(type(size) is int and size > 0 for size in (manifest["chunk"], manifest.get("members", 1)))
            )
        except (ValueError, KeyError, TypeError):
            whole = False
        if not whole:
            raise self.refusal("has a manifest.json that is damaged or is not jaxfem's")
        if version != FORMAT:
            raise self.refusal(f"has format {version!r}, and this jaxfem reads format {FORMAT}: upgrade it")
        return manifest


def _digest_inputs(inputs: list[np.ndarray], structure: Any) -> str:
    """Of paths, types and bytes, none of which depends on a library's version."""
    paths = jax.tree.leaves_with_path(jax.tree.unflatten(structure, range(len(inputs))))
    digest = hashlib.sha256()
    for (path, _), leaf in zip(paths, inputs):
        digest.update(
            f"{jax.tree_util.keystr(path, simple=True, separator='/')} {leaf.dtype.name} {leaf.shape}".encode()
        )
        digest.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _environment(devices: str) -> str:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return f"jax {jax.__version__}, numpy {np.__version__}, jaxfem {source.hexdigest()[:12]}, {devices}"
