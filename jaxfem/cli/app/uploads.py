"""The files that were dropped on the page. They stay until the server ends, since any tab may still use them."""

import hashlib
import re
from pathlib import Path

from jaxfem.files.meshes.companions import SUFFIXES
from jaxfem.files.meshes.recognition import looks_like_mesh

MAX_KEPT = 4 * 2**30
# The end of a name that the file system refuses for its length.
SHORT = 60
COMMENT = re.compile(rb"(?m)^[ \t]*(\*\*|\$|#).*")


def store(uploads: Path, files: dict[str, bytes]) -> dict[str, object]:
    """Files that are dropped together share a folder. Its name follows from them, so a second drop adds nothing."""
    files = {re.split(r"[/\\]", name)[-1] or "file": data for name, data in files.items()}
    digest = hashlib.sha256(repr([(name, hashlib.sha256(files[name]).digest()) for name in sorted(files)]).encode())
    folder = uploads / digest.hexdigest()[:16]
    if not folder.exists() and sum(path.stat().st_size for path in uploads.glob("*/*")) > MAX_KEPT:
        raise ValueError(f"the server holds {MAX_KEPT // 2**30} GB of files already. Start it again to clear them.")
    folder.mkdir(exist_ok=True)
    paths = {
        name: find_upload(uploads, folder.name, name) or _saved(folder, name, data) for name, data in files.items()
    }
    return {"id": folder.name, "name": _main(paths), "names": sorted(files)}


def find_upload(uploads: Path, folder: str, name: str) -> Path | None:
    for path in (uploads / folder / spelling for spelling in _spellings(name)):
        try:
            if path.is_file() and path.resolve().parent.parent == uploads.resolve():
                return path
        except (OSError, ValueError):
            continue
    return None


def _spellings(name: str) -> tuple[str, str]:
    safe = re.sub(r'[\x00-\x1f<>:"|?*/\\]', "_", name).strip(". ") or "file"
    return safe, safe[-SHORT:]


def _saved(folder: Path, name: str, data: bytes) -> Path:
    whole, short = (folder / spelling for spelling in _spellings(name))
    try:
        whole.write_bytes(data)
    except OSError:
        short.write_bytes(data)
        return short
    return whole


def _main(paths: dict[str, Path]) -> str:
    """The mesh that no other file includes, and that includes the most. A file of tags only goes with a mesh."""
    if len(paths) == 1:
        return next(iter(paths))
    includes = {}
    for name, path in paths.items():
        text = COMMENT.sub(b"", path.read_bytes()).lower()
        includes[name] = {other for other in paths if other != name and _names(text, other)}
    included = set().union(*includes.values())

    def rank(name: str) -> tuple[int, ...]:
        path = paths[name]
        size = sum(paths[own].stat().st_size for own in (name, *includes[name]))
        tags = name.partition(".")[0].endswith(SUFFIXES)
        return name not in included, looks_like_mesh(path), not tags, len(includes[name]), size

    return max(sorted(paths), key=rank)


def _names(text: bytes, name: str) -> bool:
    """Whether the whole name stands in the text, and not only as a part of a longer one."""
    wanted = name.encode(errors="replace").lower()
    return wanted in text and re.search(rb"(?<![\w.-])" + re.escape(wanted) + rb"(?![\w.-])", text) is not None
