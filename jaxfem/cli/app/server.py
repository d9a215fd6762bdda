"""The local server: it answers only this machine, and only its own page."""

import io
import logging
import shutil
import signal
import socket
import tempfile
import webbrowser
from argparse import Namespace
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from jaxfem.base.checks import require_count
from jaxfem.base.messages import message_of
from jaxfem.cli.app.uploads import store
from jaxfem.cli.app.wording import worded
from jaxfem.cli.app.worker import TASKS, Worker

DEFAULT_PORT = 8765
MAX_UPLOAD, MAX_FILES, MAX_FORM, KEPT_JOBS = 64 * 2**20, 50, 2**18, 50
# Python would ask the system for these, and Windows' registry may call a script plain text, which no browser runs.
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
STATIC = Path(__file__).with_name("static")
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
    from flask import Flask, abort, request, send_file, send_from_directory
    from werkzeug.exceptions import HTTPException

    app = Flask(__name__, static_folder=None)
    hosts = {f"{name}:{port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")}
    app.config["MAX_CONTENT_LENGTH"] = MAX_UPLOAD
    example = worker.uploads / "example"
    example.mkdir(exist_ok=True)
    shutil.copy(STATIC / "gear.msh", example)
    shutil.copy(STATIC / "logged.csv", example)
    jobs: dict[str, Future[Any]] = {}

    @app.before_request
    def refuse_strangers() -> None:
        host = request.headers.get("Host", "")
        # Another site's page cannot send a header of its own without asking first, and we grant nothing.
        own = request.method == "GET" or request.headers.get("X-Requested-With") == "jaxfem"
        if host not in hosts or request.headers.get("Origin", f"http://{host}") != f"http://{host}" or not own:
            abort(403, f"This server answers only its own page, at http://127.0.0.1:{port}/.")

    @app.after_request
    def with_headers(response: Any) -> Any:
        response.headers.update(HEADERS)
        return response

    @app.errorhandler(HTTPException)
    def refusal(error: HTTPException) -> Any:
        large = f"That is too large: the page takes files of up to {MAX_UPLOAD // 2**20} MB."
        return {"error": {"field": "", "text": large if error.code == 413 else error.description}}, error.code

    @app.get("/")
    @app.get("/static/<name>")
    def page(name: str = "index.html") -> Any:
        return send_from_directory(STATIC, name, mimetype=TYPES.get(Path(name).suffix) or abort(404))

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
            abort(400, f"Drop from 1 to {MAX_FILES} files.")
        try:
            return store(worker.uploads, {file.filename or "": file.read() for file in files})
        except (ValueError, OSError) as error:
            return {"error": worded(message_of(error), worker.uploads)}

    @app.post("/job/<job>")
    def recalled(job: str) -> Any:
        """The answer to a task that a page asked for before it was reloaded, as soon as there is one."""
        return jobs[job].result() if job in jobs else {"lost": True}

    @app.post("/task/<name>")
    def task(name: str) -> Any:
        if (request.content_length or 0) > MAX_FORM:
            abort(400, "The form holds too much text. Shorten the expressions.")
        if name not in TASKS or not isinstance(values := request.get_json(), dict):
            abort(400, "There is no such task.")
        outcome: Future[Any] = Future()
        if job := request.args.get("job"):
            jobs[job] = outcome
            for old in list(jobs)[:-KEPT_JOBS]:
                del jobs[old]
        outcome.set_result(answer := worker.ask(name, values))
        if "file" in answer:
            return send_file(io.BytesIO(answer["file"][1]), download_name=answer["file"][0], as_attachment=True)
        return answer

    return app
