"""The command's compiled programs on disk."""

import os
import subprocess
import sys

import pytest

import jaxswarm as js

STUDY = 'runs = 2\nmax_generations = 5\nmethods = ["pso"]\nproblems = ["sphere"]\nengine = "xla"\n'


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME names the cache folder only there")
def test_programs_are_kept_in_the_users_own_folder_unless_they_say_no(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}
    del environment["JAX_ENABLE_COMPILATION_CACHE"]

    def run(out, *flags):
        command = [sys.executable, "-m", "jaxswarm", "run", "study.toml", "--out", out, *flags]
        log = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True).stderr
        assert "Error reading" not in log
        return "cache hit for 'jit_chunk'" in log, js.load(tmp_path / out).runs.fun.tolist()

    hit, values = run("without", "--no-cache")
    assert not hit
    assert not (tmp_path / "cache" / "jaxswarm").exists()
    assert run("first") == (False, values)
    for entry in (tmp_path / "cache" / "jaxswarm").glob("jit_chunk*-cache"):  # as a full disk leaves it
        entry.write_bytes(entry.read_bytes()[:1000])
    assert run("cut") == (False, values)
    assert run("second") == (True, values)
    assert (tmp_path / "cache" / "jaxswarm").stat().st_mode & 0o077 == 0
