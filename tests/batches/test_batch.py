import json
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import RELEASED, close, run_python

import jaxfem as fem

HERE = Path(__file__).parent
PEAKS = 1 / np.arange(1.0, 24)
INPUTS = np.arange(10.0)


def run_batch(*arguments):
    return run_python(HERE / "run_batch.py", *arguments)


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


@pytest.mark.parametrize("chunk", [None, 1, 3, 100])
def test_a_batch_is_vmap_with_one_trace_for_any_chunk(chunk, capfd):
    def member(inputs):
        return {"noisy": inputs["x"] + jax.random.normal(inputs["key"]), "pair": (inputs["n"] > 3, inputs["n"] * 2)}

    inputs = {"x": np.ones((10, 2)), "n": jnp.arange(10), "key": jax.random.split(jax.random.key(0), 10)}
    chex.clear_trace_counter()
    chex.assert_trees_all_close(
        fem.batch(chex.assert_max_traces(member, n=1), inputs, chunk=chunk, progress=True), jax.vmap(member)(inputs)
    )
    assert "100%" in capfd.readouterr().err


def test_a_batch_may_be_empty_or_differentiated():
    assert fem.batch(jnp.sin, np.zeros((0, 3))).shape == (0, 3)
    close(jax.grad(lambda a: fem.batch(lambda x: a * x, INPUTS, chunk=4).sum())(1.0), 45)
    with pytest.raises(ValueError, match="same first axis"):
        fem.batch(sum, (np.zeros(3), np.zeros(4)))


def test_a_batch_may_return_random_keys(tmp_path):
    keys = jax.random.split(jax.random.key(0), 5)
    for _ in range(2):
        halves = fem.batch(jax.random.split, keys, chunk=2, checkpoint=tmp_path)
        assert (halves == jax.vmap(jax.random.split)(keys)).all()


@pytest.mark.parametrize("devices", [[], 2, "cpu", "twice"])
def test_wrong_devices_are_refused(devices):
    with pytest.raises(ValueError, match="different devices"):
        fem.batch(jnp.sin, INPUTS, devices=jax.devices() * 2 if devices == "twice" else devices)


@pytest.mark.slow
def test_a_run_killed_while_writing_resumes_on_other_devices(tmp_path):
    folder, result = tmp_path / "run", tmp_path / "peaks.npy"
    assert run_batch(result, folder, 1, "kill").returncode == -signal.SIGKILL
    before = {name: entry for name, entry in contents(folder).items() if name.startswith("chunk")}
    resumed = run_batch(result, folder, 4)
    assert resumed.stdout == "4\n", resumed.stderr
    close(np.load(result), PEAKS, 1e-14)
    assert len(before) == 2 and before.items() <= contents(folder).items()


def in_two_processes(run):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda rank: run(port, rank), (0, 1)))


@pytest.mark.slow
def test_two_processes_share_the_work_of_gradients_and_fits():
    for run in in_two_processes(lambda port, rank: run_python(HERE / "spread_fit.py", port, rank)):
        assert run.returncode == 0, run.stderr


@pytest.mark.slow
def test_two_processes_both_get_the_results_of_one_device(tmp_path):
    runs = in_two_processes(lambda port, rank: run_batch(tmp_path / f"{rank}.npy", tmp_path / "run", 2, port, rank))
    for rank, run in enumerate(runs):
        assert run.stdout.endswith("4\n"), run.stderr
        close(np.load(tmp_path / f"{rank}.npy"), PEAKS, 1e-14)


def test_a_folder_from_other_inputs_or_another_computation_is_refused_untouched(tmp_path):
    table = np.arange(5000.0)

    def run(inputs=INPUTS, table=table):
        return fem.batch(lambda x: x + jnp.asarray(table)[x.astype(int) * 500], inputs, chunk=4, checkpoint=tmp_path)

    close(run(), 501 * INPUTS)
    before = contents(tmp_path)
    close(run(), 501 * INPUTS)
    with pytest.raises(ValueError, match="other inputs"):
        run(inputs=INPUTS + (INPUTS == 9))
    with pytest.raises(ValueError, match="another computation"):
        run(table=table + (table == 2500))
    assert contents(tmp_path) == before


def test_a_damaged_chunk_is_solved_again_and_a_foreign_folder_is_refused(tmp_path):
    fem.batch(jnp.square, INPUTS, chunk=4, checkpoint=tmp_path)
    (tmp_path / "chunk-00000001.npz").write_bytes(b"PK")
    close(fem.batch(jnp.square, INPUTS, chunk=7, checkpoint=tmp_path), INPUTS**2)
    for text, message in ((json.dumps({"format": 2}), "format 2"), ("{", "damaged")):
        (tmp_path / "manifest.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            fem.batch(jnp.square, INPUTS, checkpoint=tmp_path)
    (tmp_path / "manifest.json").unlink()
    with pytest.raises(ValueError, match="other files"):
        fem.batch(jnp.square, INPUTS, checkpoint=tmp_path)


def test_a_stored_folder_of_format_1_resumes_and_still_refuses_another_computation(tmp_path):
    folder = shutil.copytree(RELEASED / "checkpoint", tmp_path / "run")
    before = contents(folder)
    with pytest.raises(ValueError, match="came out differently"):
        fem.batch(lambda inputs: inputs["x"] ** 3, {"x": INPUTS}, checkpoint=folder)
    close(fem.batch(lambda inputs: inputs["x"] ** 2, {"x": INPUTS}, checkpoint=folder), INPUTS**2)
    assert before.items() < contents(folder).items()


@pytest.mark.parametrize(("counts", "chunks"), [((6, 8, 11), 3), ((2, 3, 10), 3), ((4, 5), 2)])
def test_an_extended_batch_keeps_its_members_and_solves_only_the_new_ones(counts, chunks, tmp_path):
    fem.batch(jnp.square, np.arange(1.0, counts[0] + 1), chunk=4, checkpoint=tmp_path)
    # Marked by their sign, the stored members would show if they were solved again.
    for path in tmp_path.glob("chunk-*"):
        with np.load(path) as stored:
            marked = -stored["arr_0"]
        np.savez(path, marked)
    for count in (*counts[1:], counts[-1]):
        inputs = np.arange(1.0, count + 1)
        found = fem.batch(jnp.square, inputs, chunk=4, checkpoint=tmp_path)
        close(found, np.where(inputs <= counts[0], -1, 1) * inputs**2)
    assert len(list(tmp_path.glob("chunk-*"))) == chunks


def test_an_extension_that_changes_anything_else_is_refused_untouched(tmp_path):
    fem.batch(jnp.square, INPUTS[:3], checkpoint=tmp_path)
    before = contents(tmp_path)
    for inputs in INPUTS[:2], INPUTS[::-1], INPUTS[:, None]:
        with pytest.raises(ValueError, match="must begin with its 3 members"):
            fem.batch(jnp.square, inputs, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another computation"):
        fem.batch(jnp.abs, INPUTS, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_stored_folder_that_does_not_count_its_members_is_extended_once_it_is_finished(tmp_path):
    folder, more = shutil.copytree(RELEASED / "checkpoint", tmp_path / "run"), np.append(INPUTS, [20.0, 30.0, 40.0])
    max(folder.glob("chunk-*")).unlink()

    def run(x, power=2):
        return fem.batch(lambda inputs: inputs["x"] ** power, {"x": x}, checkpoint=folder)

    with pytest.raises(ValueError, match="first finish it"):
        run(more)
    run(INPUTS)
    before = contents(folder)
    with pytest.raises(ValueError, match="came out differently"):
        run(more, 3)
    assert contents(folder) == before
    close(run(more), more**2)


@pytest.mark.every_jax
def test_a_gradient_is_spread_only_over_the_devices_that_are_asked_for():
    done = run_python(HERE / "spread_gradient.py")
    assert done.returncode == 0, done.stderr


def test_h13_a_checkpoint_is_refused_once_a_callback_has_changed(tmp_path):
    def run(factor):
        fn = lambda x: jax.pure_callback(lambda x: factor * x, x, x, vmap_method="expand_dims")  # noqa: E731
        return fem.batch(fn, np.arange(12.0), chunk=2, checkpoint=tmp_path / "folder")

    close([run(2.0), run(2.0)], [2 * np.arange(12.0)] * 2)
    with pytest.raises(ValueError, match="another computation"):
        run(3.0)
