"""The local server: it answers only this machine, and only its own page."""

import io
import logging
import re
import shutil
import signal
import socket
import tempfile
import uuid
import webbrowser
from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxfem.base.checks import require_count
from jaxfem.cli.app.worker import TASKS, Worker

DEFAULT_PORT = 8765
MAX_UPLOAD, MAX_FILES, MAX_FORM, KEPT_UPLOADS = 64 * 2**20, 50, 2**18, 16
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def run(options: Namespace) -> None:
    try:
        import flask  # noqa: F401
        from werkzeug.serving import make_server
    except ImportError:
        raise ValueError('the page needs Flask. Install it with: python -m pip install "flask>=3.1"') from None
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with _listen(options.port) as listener, tempfile.TemporaryDirectory(prefix="jaxfem") as folder:
        port, worker = listener.getsockname()[1], Worker(Path(folder))
        server = make_server("127.0.0.1", port, make_app(worker, port), threaded=True, fd=listener.fileno())
        print(f"The page is at http://127.0.0.1:{port}/. Press Ctrl-C to end.", flush=True)
        if not options.no_browser:
            webbrowser.open(f"http://127.0.0.1:{port}/")
        # Being told to end is like Ctrl-C: the worker and the uploads go too.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            server.serve_forever()
        finally:
            worker.stop()


def _listen(port: int | None) -> socket.socket:
    """The usual port if it is free, since the browser keeps what was typed by address."""
    try:
        return socket.create_server(
            ("127.0.0.1", DEFAULT_PORT if port is None else require_count(port, "--port", 0, 65535))
        )
    except OSError as error:
        if port is not None:
            raise ValueError(
                f"cannot listen on port {port}: {error.strerror}. Choose another, or leave --port out."
            ) from None
        return socket.create_server(("127.0.0.1", 0))


def make_app(worker: Worker, port: int) -> Any:
    from flask import Flask, abort, request, send_file
    from werkzeug.exceptions import HTTPException

    app, hosts = Flask(__name__), {f"{name}:{port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")}
    app.config["MAX_CONTENT_LENGTH"] = MAX_UPLOAD
    example = worker.uploads / "example"
    example.mkdir(exist_ok=True)
    shutil.copy(Path(__file__).with_name("static") / "gear.msh", example)

    @app.before_request
    def refuse_strangers() -> None:
        host = request.headers.get("Host", "")
        # Another site's page cannot send a header of its own without asking first, and we grant nothing.
        own = request.method == "GET" or request.headers.get("X-Requested-With") == "jaxfem"
        if host not in hosts or request.headers.get("Origin", f"http://{host}") != f"http://{host}" or not own:
            abort(403, f"this server answers only its own page, at http://127.0.0.1:{port}/.")

    @app.after_request
    def with_headers(response: Any) -> Any:
        response.headers.update(HEADERS)
        return response

    @app.errorhandler(HTTPException)
    def refusal(error: HTTPException) -> Any:
        large = f"that is too large: the page takes files of up to {MAX_UPLOAD // 2**20} MB. Use the command line."
        return {"field": "", "error": large if error.code == 413 else error.description}, error.code

    @app.get("/")
    def page() -> Any:
        return app.send_static_file("index.html")

    @app.get("/progress")
    def progress() -> Any:
        return {"progress": worker.progress}

    @app.post("/stop")
    def stop() -> Any:
        if worker.turn.locked():
            worker.stop()
        return {}

    @app.post("/upload")
    def upload() -> Any:
        files = request.files.getlist("files")
        if not 0 < len(files) <= MAX_FILES:
            abort(400, f"drop from 1 to {MAX_FILES} files.")
        return _store(worker.uploads, files)

    @app.post("/task/<name>")
    def task(name: str) -> Any:
        if (request.content_length or 0) > MAX_FORM:
            abort(400, "the form holds too much text. Shorten the expressions.")
        if name not in TASKS or not isinstance(values := request.get_json(), dict):
            abort(400, "there is no such task.")
        answer = worker.ask(name, values)
        if "file" in answer:
            return send_file(io.BytesIO(answer["file"][1]), download_name=answer["file"][0], as_attachment=True)
        return answer

    return app


def _store(uploads: Path, files: list[Any]) -> dict[str, str]:
    """Files that are dropped together share a folder. The mesh is the one that is not just another's arrays."""
    earlier = sorted(
        (path for path in uploads.iterdir() if path.name != "example"), key=lambda path: path.stat().st_mtime
    )
    for old in earlier[:-KEPT_UPLOADS]:
        shutil.rmtree(old, ignore_errors=True)
    folder = uploads / uuid.uuid4().hex
    folder.mkdir()
    names = [
        re.sub(r'[\x00-\x1f<>:"|?*]', "_", re.split(r"[/\\]", file.filename or "")[-1]).strip(". ")[-60:] or "file"
        for file in files
    ]
    for file, name in zip(files, names):
        file.save(folder / name)
    return {"id": folder.name, "name": min(names, key=lambda name: (name.endswith(".h5"), len(name)))}
