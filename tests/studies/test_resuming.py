import errno
import functools
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.studies.execution import blocks, collecting, workers

QPSO = {"name": "qpso", "population": 8, "beta": [0.6, 0.75]}
SPHERE = {"name": "sphere", "dim": 3, "bounds": [-1, 2]}
STUDY = {"runs": 4, "seed": 3, "max_generations": 10, "methods": [QPSO], "problems": [SPHERE]}

LONG = """
runs = 150
max_generations = 520
methods = { name = "qpso", population = 20, beta = [0.6, 0.7, 0.8, 0.9] }
problems = { name = "rastrigin", dim = 20 }
"""


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture
def computed(monkeypatch):
    """The index of each run that is computed."""
    seen, run = [], blocks.BlockRunner.run
    monkeypatch.setattr(blocks.BlockRunner, "run", lambda self, block: seen.extend(block.runs) or run(self, block))
    return seen


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    study = tmp_path_factory.mktemp("long") / "study.toml"
    study.write_text(LONG)
    return js.sweep(study)


def test_only_what_is_new_is_computed(tmp_path, computed):
    first, before = js.sweep(STUDY, tmp_path).runs, contents(tmp_path / "runs")
    computed.clear()
    pd.testing.assert_frame_equal(js.sweep(STUDY, tmp_path).runs, first)
    assert not computed

    grown = js.sweep(STUDY | {"runs": 6}, tmp_path).runs
    assert sorted(computed) == [4, 4, 5, 5]
    assert before.items() < contents(tmp_path / "runs").items()
    pd.testing.assert_frame_equal(grown[grown["run"] < 4].reset_index(drop=True), first)

    computed.clear()
    more = {"name": "qpso", "population": 8, "beta": {"linear": [1, 0.4]}, "boundary": "clip"}
    spelled_out = {"Name": "QPSO", "population": 8.0, "beta": [0.75, 0.6], "width": "Mean-Best"}
    larger = js.sweep(STUDY | {"runs": 6, "methods": [more, spelled_out]}, tmp_path).runs
    assert sorted(computed) == list(range(6))
    plain = pd.read_parquet(tmp_path / "runs").sort_values(["cell", "run"], ignore_index=True)
    pd.testing.assert_frame_equal(plain, larger.sort_values(["cell", "run"], ignore_index=True))
    assert set(plain["beta"]) == {"0.6", "0.75", "linear(1, 0.4)"}
    assert len(js.load(tmp_path).select(beta=0.6, method="QPSO").runs) == 6
    with pytest.raises(ValueError, match="no cell has dim 4"):
        js.load(tmp_path).select(dim=4)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 4}, "lacks qpso beta=0.* with seed 3"),
        ({"runs": 3}, "more than 3 runs"),
        ({"max_generations": 11}, "limits"),
        ({"methods": QPSO | {"beta": 0.6}}, "lacks qpso beta=0.75"),
        ({"problems": SPHERE | {"bounds": [-1, 3]}}, "bounds"),
        ({"problems": SPHERE | {"shift": 1}}, "lacks"),
    ],
)
def test_a_different_study_is_refused_and_the_folder_untouched(change, named, tmp_path):
    js.sweep(STUDY, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"different study.*{named}"):
        js.sweep(STUDY | change, tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "entry",
    [
        lambda edit: {"name": lambda x: js.problem("rosenbrock", 3)(x) + 10 * edit, "bounds": [-30, 30]},
        lambda edit: {"constraints": lambda x: 1 + edit - x[0]},
        lambda edit: {"constraints": lambda x: x[0] - 9 - edit},  # it holds at every point that is tried
    ],
)
def test_edited_code_is_noticed_even_after_a_broken_edit(entry, tmp_path):
    def swept(edit):
        return js.sweep(STUDY | {"problems": SPHERE | entry(edit)}, tmp_path)

    swept(0)
    assert len(swept(0).runs) == 8
    with pytest.warns(RuntimeWarning, match="2 cells failed.*TypeError"):
        swept(None)
    with pytest.raises(ValueError, match="has changed: it differs in the"):
        swept(1)


def test_the_settings_of_a_partial_function_count(tmp_path):
    def simulator(x, offset):
        return float(x.sum() + offset)

    def swept(offset):
        problem = SPHERE | {"name": js.host(functools.partial(simulator, offset=offset))}
        return js.sweep(STUDY | {"runs": 1, "max_generations": 1, "problems": problem}, tmp_path)

    swept(0)
    assert set(swept(0).runs["case"]) == {"simulator 3-D"}
    with pytest.raises(ValueError, match="different study"):
        swept(100)


def test_a_changed_default_is_noticed(tmp_path):
    def swept(default):
        class Drift(js.parts.Motion):
            step: float = default

            def move(self, state, particles, key, context):
                return particles.current.x + self.step, state

        js.sweep(STUDY | {"methods": js.parts.Swarm(Drift(), population=4)}, tmp_path)

    swept(1.0)
    with pytest.raises(ValueError, match=r"had motion\.step = 1, which is now 2"):
        swept(2.0)


def test_a_simulator_that_exits_fails_its_cell_and_ctrl_c_waits_for_no_batch(monkeypatch):
    study = STUDY | {"methods": "pso", "runs": 1}
    with pytest.warns(RuntimeWarning, match="SystemExit"):
        js.sweep(study | {"problems": SPHERE | {"name": js.host(lambda x: sys.exit(0))}})

    pools, calls = [], []

    def interrupted(self, seconds):
        pools.append(self)
        while not calls:
            time.sleep(0.01)
        raise KeyboardInterrupt

    def slow(x):
        calls.append(x)
        while not pools:
            time.sleep(0.01)
        return float(pools[0]._stop.wait(60))

    monkeypatch.setattr(workers.WorkerPool, "collect", interrupted)
    with pytest.raises(KeyboardInterrupt):
        js.sweep(study | {"problems": SPHERE | {"name": js.host(slow)}})
    assert len(calls) == 1


def test_other_versions_are_noted_and_other_formats_refused(tmp_path):
    js.sweep(STUDY, tmp_path)
    file = tmp_path / "study.json"
    saved = json.loads(file.read_text())
    file.write_text(json.dumps(saved | {"versions": {"jax": "0.1"}}), encoding="utf-8-sig")
    js.sweep(STUDY, tmp_path)
    assert js.load(tmp_path).environment["versions"] == {"jax": "0.1"}  # nothing was run
    with pytest.warns(UserWarning, match="were made with"):
        js.sweep(STUDY | {"runs": 5}, tmp_path)
    assert js.load(tmp_path).environment["earlier"][0]["versions"] == {"jax": "0.1"}
    for change, message in (({"precision": "float64"}, "in float64"), ({"format_version": 4}, "newer jaxswarm")):
        file.write_text(json.dumps(saved | change))
        with pytest.raises(ValueError, match=message):
            js.sweep(STUDY, tmp_path)
    for text in ("", "[]", '{"my": "notes"}'):
        file.write_text(text)
        with pytest.raises(ValueError, match="damaged or not jaxswarm's"):
            js.sweep(STUDY, tmp_path)
        assert file.read_text() == text


def test_a_damaged_piece_is_named_and_can_be_made_again(tmp_path):
    whole = js.sweep(STUDY, tmp_path).runs
    piece = next(tmp_path.glob("runs/*.parquet"))
    piece.write_bytes(piece.read_bytes()[:100])
    with pytest.raises(ValueError, match=f"{piece.name} is missing, damaged"):
        js.sweep(STUDY, tmp_path)
    piece.unlink()
    pd.testing.assert_frame_equal(js.sweep(STUDY, tmp_path).runs, whole)
    (tmp_path / "failures.json").write_text("")
    with pytest.raises(ValueError, match=r"failures\.json is damaged"):
        js.load(tmp_path)
    (curves := next(tmp_path.glob("curves/*.parquet"))).unlink()
    with pytest.raises(ValueError, match=f"curves.{curves.name} is missing, damaged"):
        js.sweep(STUDY, tmp_path)
    (tmp_path / "runs" / curves.name).unlink()
    pd.testing.assert_frame_equal(js.sweep(STUDY, tmp_path).runs, whole)
    results = js.load(tmp_path)
    shutil.rmtree(tmp_path)
    with pytest.raises(FileNotFoundError, match="are gone"):
        len(results.runs)


def test_a_run_that_is_there_twice_counts_once(tmp_path):
    whole = js.sweep(STUDY, tmp_path)
    runs, curves, piece = whole.runs, whole.curves, next(tmp_path.glob("runs/*.parquet"))
    for kind in ("runs", "curves"):
        shutil.copy(tmp_path / kind / piece.name, tmp_path / kind / f"{'0' * 16}-0.parquet")
    copy = shutil.copy(tmp_path / "curves" / piece.name, tmp_path / "curves" / f"{piece.stem} (1).parquet")
    shutil.copy(piece, piece.with_stem(f"{piece.stem} (2)"))
    again = js.sweep(STUDY, tmp_path)
    pd.testing.assert_frame_equal(again.runs, runs)
    pd.testing.assert_frame_equal(again.curves, curves)
    assert again.cells["done"].tolist() == [4, 4]
    assert copy.exists()


@pytest.mark.parametrize("fault", ["curves", "runs", "Ctrl-C"])
def test_a_full_disk_or_ctrl_c_loses_nothing(fault, unbroken, tmp_path, monkeypatch, computed):
    (tmp_path / "study.toml").write_text(LONG)
    out, write, collect = tmp_path / "out", Path.write_bytes, workers.WorkerPool.collect

    def write_until_full(where, content):
        if where.parent.name == fault and any(out.glob("runs/*.parquet")):
            write(where, b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        write(where, content)

    def collect_until_interrupted(self, seconds):
        if fault == "Ctrl-C" and any(out.glob("runs/*.parquet")):
            raise KeyboardInterrupt
        return collect(self, seconds)

    def last_cell_after_a_save(self, block, run=blocks.BlockRunner.run):
        while block.cells[-1] == 3 and not any(out.glob("runs/*.parquet")):
            time.sleep(0.01)
        if block.cells[-1] == 3 and fault == "Ctrl-C":
            self._stop.wait(60)
        return run(self, block)

    with monkeypatch.context() as patched:
        patched.setattr(blocks.BlockRunner, "run", last_cell_after_a_save)
        patched.setattr(collecting, "_SAVE_SECONDS", 0.01)
        patched.setattr(Path, "write_bytes", write_until_full)
        patched.setattr(workers.WorkerPool, "collect", collect_until_interrupted)
        with pytest.raises((OSError, KeyboardInterrupt)):
            js.sweep(tmp_path / "study.toml", out)
    kept = len(js.load(out).runs)
    computed.clear()
    finished = js.sweep(tmp_path / "study.toml", out)
    assert 0 < kept == 600 - len(computed) < 600
    pd.testing.assert_frame_equal(finished.runs, unbroken.runs, check_exact=True)
    assert len(pd.read_parquet(out / "curves")) == 600


def test_a_second_writer_is_refused_and_a_killed_one_is_finished(unbroken, tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(LONG)
    code = """if True:
        import sys, time, jaxswarm as js
        from jaxswarm.studies.execution.blocks import BlockRunner
        run = BlockRunner.run
        BlockRunner.run = lambda self, block: time.sleep(200) if block.cells[-1] == 3 else run(self, block)
        js.sweep(*sys.argv[1:])
    """
    with subprocess.Popen([sys.executable, "-c", code, study, out]) as writer:
        try:
            while not any(out.glob("runs/*.parquet")):
                assert writer.poll() is None
                time.sleep(0.005)
            with pytest.raises(OSError, match="another sweep is writing"):
                js.sweep(study, out)
        finally:
            writer.kill()
    assert 0 < len(js.load(out).runs) < 600
    (out / "runs" / f".{'a' * 16}-0.parquet.1.tmp").write_bytes(b"half")
    finished = js.sweep(study, out)
    pd.testing.assert_frame_equal(finished.runs, unbroken.runs, check_exact=True)
    pd.testing.assert_frame_equal(finished.curves, unbroken.curves, check_exact=True)
    assert not list(out.rglob("*.tmp"))


JOB = """
    import os, signal, sys, time, jax
    from pathlib import Path
    from jaxswarm.cli import main
    from jaxswarm.studies.execution import blocks
    from jaxswarm.studies.execution import collecting
    rank, run, taken = os.environ["RANK"], blocks.BlockRunner.run, []
    def spied(self, block):
        if rank == "1" and Path("doomed").exists():
            while not any(Path("out").glob("runs/*.parquet")):
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGKILL)
        taken.extend(block.runs)
        return run(self, block)
    blocks.BlockRunner.run, collecting._SAVE_SECONDS = spied, 0.01
    job = ["--coordinator", "127.0.0.1:7001", "--processes", "2", "--process-id", rank]
    status = main(["run", "study.toml", "--out", "out", *job])
    print("computed", len(taken), flush=True)
    sys.exit(status)
"""


@pytest.mark.slow
def test_two_processes_share_a_study_and_survive_the_loss_of_one(unbroken, tmp_path, two_processes):
    (tmp_path / "study.toml").write_text(LONG)
    (tmp_path / "doomed").touch()
    (survivor, said), (lost, _) = two_processes(JOB)
    assert (survivor, lost) == (2, 128 + signal.SIGKILL), said
    assert "lost touch with another process" in said
    kept = len(js.load(tmp_path / "out").runs)
    assert 0 < kept < 600

    (tmp_path / "doomed").unlink()
    outcomes = two_processes(JOB)
    assert [status for status, _ in outcomes] == [0, 0], outcomes
    shares = [int(said.rpartition("computed")[2].split()[0]) for _, said in outcomes]
    assert min(shares) > 0
    assert "Process 0 of 2 writes, on " in outcomes[0][1]
    assert sum(shares) == 600 - kept
    pd.testing.assert_frame_equal(js.load(tmp_path / "out").runs, unbroken.runs, check_exact=True)


@pytest.mark.slow
def test_processes_agree_on_results_in_memory_and_on_errors(two_processes):
    outcomes = two_processes(
        f"""
        import os, jax, pytest, jaxswarm as js
        rank, study = int(os.environ["RANK"]), {STUDY}
        jax.distributed.initialize("127.0.0.1:7001", 2, rank, cluster_detection_method="deactivate")
        with pytest.raises(ValueError, match="different studies"):
            js.sweep(study | dict(seed=rank))
        with pytest.raises((ValueError, OSError), match="runs must be at least 1"):
            js.sweep(study | dict(runs=rank))
        seeds = []
        corner = js.outside(lambda fun, bounds, budget, seed: seeds.append(seed) or fun(bounds[:, seed % 2]))
        runs = js.sweep(study | dict(methods=corner, max_generations=None, max_evaluations=5)).runs
        assert (len(seeds), sorted(set(runs["fun"])), len(runs)) == (2, [3, 12], 4)
        guess = js.outside(lambda fun, bounds, budget, seed, at=0.0: fun(bounds[:, 0] * 0 + at))
        for _ in range(2):  # and then from the file
            tuned = js.tune(guess, "sphere", dict(at=[-9, 2, 7]), runs=50, max_evaluations=5, out="tuned")
            assert tuned.settings == dict(at=2)
        print(js.sweep(study).runs["fun"].tolist())
        """,
        devices=(1, 3),
    )
    expected = js.sweep(STUDY).runs["fun"].tolist()
    for status, said in outcomes:
        assert status == 0, said
        assert json.loads(said.splitlines()[-1]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_sigterm_ends_a_process_of_a_job(two_processes):
    outcomes = two_processes("""
        import os, signal, time
        from jaxswarm.backend.processes import exchange
        from jaxswarm.cli.job import join_job
        join_job(False, "127.0.0.1:7001", 2, int(os.environ["RANK"]))
        exchange(b"ready")
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(5)
    """)
    assert outcomes[0][0] == 128 + signal.SIGTERM, outcomes
