import json
import os

import pytest
from support import run_python

import jaxfem as fem
from jaxfem.host.disk_cache import Store

pytestmark = pytest.mark.every_jax

PROGRAM = """
import json, sys, jax, jaxfem as fem
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
fem.enable_cache(sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
function = lambda x: 3 * x
def run():
    events.clear()
    jax.clear_caches()
    return float(jax.jit(function)(2.0)), any(event.endswith("cache_hits") for event in events)
runs = [run(), run()]
for entry in fem.enable_cache(sys.argv[1]).iterdir():
    entry.write_bytes(entry.read_bytes()[:100])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(json.dumps([*runs, run(), run()]))
"""


def test_a_program_is_kept_and_one_that_was_cut_short_is_replaced(tmp_path):
    done = run_python("-W", "error::UserWarning", "-c", PROGRAM, tmp_path / "new" / "folder")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [[6, False], [6, True], [6, False], [6, True]]


def test_the_entries_used_longest_ago_go_first_and_other_files_stay(tmp_path):
    store, keys = Store(tmp_path, 3500), [f"jit_f-{k:064x}" for k in range(4)]
    (tmp_path / "my-cache").write_bytes(bytes(5000))
    for age, key in enumerate(keys[:3]):
        store.put(key, bytes(1000))
        os.utime(tmp_path / f"{key}-cache", (age, age))
    assert store.get(keys[0]) == bytes(1000)
    store.put(keys[3], bytes(1000))
    assert [store.get(key) is not None for key in keys] == [True, False, True, True]
    assert (tmp_path / "my-cache").exists()


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot be kept in .*file.*Name a folder"):
        fem.enable_cache(tmp_path / "file")
