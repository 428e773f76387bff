import dataclasses
import functools
import json
import shutil
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm.engine import progress

BOX = [(-5, 5)] * 3


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


CALL = {"fun": distance, "bounds": BOX, "args": (1.0,), "method": js.qpso(10), "max_generations": 30, "runs": 3}


def test_a_callback_sees_every_batch_and_can_stop_the_run():
    seen = []
    whole = js.minimize(**CALL, callback=lambda result: seen.append(result.fun) or len(seen))
    np.testing.assert_array_equal(np.transpose(seen), whole.history.fun)
    stopped = js.minimize(**CALL, callback=lambda result: result.nit == 4)
    assert (stopped.status == js.Status.CALLBACK).all()
    np.testing.assert_array_equal(stopped.history.fun[:, -1], whole.history.fun[:, 4])
    assert js.minimize(**CALL, callback=lambda result: next(iter([]))).nit.tolist() == [0] * 3


def test_a_time_limit_stops_a_run_after_at_least_one_batch():
    result = js.minimize(**CALL | {"max_generations": 10**8}, max_time=1e-6)
    assert (result.status == js.Status.MAX_TIME).all()
    assert result.nfev.tolist() == [10] * 3


def test_ctrl_c_returns_the_best_so_far(python):
    python("""
        import os, signal, threading
        import jaxswarm as js
        from jaxswarm.engine.compiled.executor import CompiledExecutor
        signal.signal(signal.SIGINT, signal.default_int_handler)
        advance, chunks = CompiledExecutor.search, []
        def advance_and_interrupt(*args):
            chunks.append(1)
            if len(chunks) == 3:
                threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
            return advance(*args)
        CompiledExecutor.search = advance_and_interrupt
        p = js.problem("rastrigin", 10)
        result = js.minimize(p, p.bounds, method="qpso", runs=2, max_generations=10**7, record="best")
        assert (result.status == js.Status.INTERRUPTED).all() and "Interrupted" in result.message[0]
        assert (result.history.fun[:, -1] == result.fun).all() and abs(p(result.x[0]) - result.fun[0]) < 1e-3
    """)


@pytest.mark.parametrize(
    ("place", "asked", "shown"),
    [
        ("log", None, False),
        ("log", True, True),
        ("terminal", None, True),
        ("terminal", False, False),
    ],
)
def test_where_a_bar_shows(place, asked, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    js.minimize(**CALL, progress=asked)
    printed = capsys.readouterr()
    assert ("/31" in printed.err, bool(printed.err), printed.out) == (shown, shown, "")


@pytest.mark.parametrize("option", [{"max_time": 1}, {"callback": print}, {"progress": True}, {"checkpoint": "file"}])
def test_what_needs_python_is_refused_under_a_transformation(option):
    with pytest.raises(TypeError, match=f"{next(iter(option))} needs Python"):
        jax.vmap(lambda c: js.minimize(lambda x: distance(x, c), BOX, **option))(jnp.ones(2))


@pytest.mark.slow
def test_save_and_restore_in_a_new_process_bit_for_bit(python):
    code = """
        import os, jax, numpy as np, jaxswarm as js
        p = js.problem("rastrigin", 4)
        opt = js.Optimizer(js.method("som-qpso2", beta=lambda n: 1 - n / 200), p.bounds, max_generations=100)
        def go(state, steps):
            for _ in range(steps):
                xs, state = opt.ask(state)
                state, _ = opt.tell(state, jax.vmap(p)(xs), constraints=np.asarray(xs)[:, 0] + 1)
            return state
        if os.path.exists("state"):
            state = go(js.restore("state", like=opt.init(99)), 60)
        else:
            js.save("state", go(opt.init(0), 40))
            state = go(opt.init(0), 100)
        print([np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(state)])
    """
    assert python(code) == python(code)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qpso", "auto"])
def test_a_killed_run_resumes_bit_for_bit(python, tmp_path, method):
    code = f"""
        import os, jax, numpy as np, jaxswarm as js
        p, path = js.problem("rastrigin", 4), os.environ["CHECKPOINT"] or None
        fresh = path and not os.path.exists(path)
        die = (lambda result: result.nit[0] == 150 and os._exit(0)) if fresh else None
        options = dict(method="{method}", runs=3, max_generations=300, polish=False)
        result = js.minimize(p, p.bounds, checkpoint=path, callback=die, **options)
        print([np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)])
    """
    assert python(code, CHECKPOINT="runs/a") == ""
    assert (tmp_path / "runs" / "a").exists()
    assert python(code, CHECKPOINT="runs/a") == python(code, CHECKPOINT="")


def test_a_finished_checkpoint_gives_its_result_with_no_more_work(tmp_path):
    first = js.minimize(**CALL, checkpoint=tmp_path / "run", record="swarm")
    again = js.minimize(**CALL, checkpoint=tmp_path / "run", record="swarm", callback=pytest.fail)
    chex.assert_trees_all_equal(again, first)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed"),
        ({"runs": 2}, "runs"),
        ({"args": (2.0,)}, "args"),
        ({"bounds": [(-5, 6)] * 3}, "bounds"),
        ({"method": js.qpso(10, beta=0.7)}, "method"),
        ({"method": js.qpso(10, boundary="clip")}, "method"),
        ({"method": js.pso(10)}, "method"),
        ({"max_generations": 31}, "the budget"),
        ({"constraints": lambda x, c: x[0]}, "constraints"),
        ({"fun": lambda x, c: 2 * distance(x, c)}, "objective"),
        ({"solve": js.maximize}, "direction"),
    ],
)
def test_another_problems_checkpoint_is_refused_by_name_and_left_untouched(change, named, tmp_path):
    path = tmp_path / "mine.ckpt"
    js.minimize(**CALL, checkpoint=path, callback=lambda result: result.nit == 2)
    before, call = path.read_bytes(), CALL | change
    solve = call.pop("solve", js.minimize)
    with pytest.raises(ValueError, match=f"mine.ckpt belongs to another problem.*{named}"):
        solve(**call, checkpoint=path)
    assert path.read_bytes() == before


def test_an_edited_constraint_is_noticed_even_where_it_holds(tmp_path):
    def resumed(limit):
        call = CALL | {"constraints": lambda x, c: x[0] - limit, "checkpoint": tmp_path / "run"}
        return js.minimize(**call, callback=lambda result: result.nit == 2)

    resumed(9.0)
    assert resumed(9.0).nit.tolist() == [30] * 3
    with pytest.raises(ValueError, match="differs in the constraints"):
        resumed(9.9)


@dataclasses.dataclass(eq=False)
class Node:
    neighbours: list
    unset: int = dataclasses.field(init=False)


class OnDevice:
    def __array__(self, *_, **__):
        raise TypeError("no implicit copy to the host")


@pytest.mark.parametrize("wrapped", [js.host, lambda fun: js.noisy(js.host(fun))], ids=["plain", "noisy"])
def test_a_simulator_with_other_settings_is_noticed(wrapped, tmp_path):
    graph = []
    graph += [Node(graph) for _ in range(20)]

    def resumed(centre):
        settings = {"centre": centre, "awkward": [graph[0], Node([]), OnDevice()]}
        simulator = wrapped(functools.partial(lambda *x, centre, awkward: np.sum((x[-1] - centre) ** 2), **settings))
        return js.minimize(simulator, BOX, method=js.qpso(10), max_generations=2, checkpoint=tmp_path / "run")

    assert resumed(1.0).fun == resumed(1.0).fun
    with pytest.raises(ValueError, match="differs in the arguments of the partial"):
        resumed(3.0)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path, state = tmp_path / "state", js.Optimizer("pso", BOX).init(0)
    js.save(path, state)
    whole = path.read_bytes()
    for damaged in (
        b"",
        whole[:3],
        whole[: len(whole) // 2],
        whole[:-1],
        b"my notes",
        whole.replace(b"\x00\x00\xc0\x7f", b"0000"),
    ):
        path.write_bytes(damaged)
        for attempt in (lambda: js.restore(path, like=state), lambda: js.minimize(**CALL, checkpoint=path)):
            with pytest.raises(ValueError, match="state is truncated, damaged or not"):
                attempt()
        assert path.read_bytes() == damaged

    np.savez(tmp_path / "pickled.npz", header=np.array([print], object))
    with pytest.raises(ValueError, match="not a jaxswarm checkpoint"):
        js.restore(tmp_path / "pickled.npz", like=state)
    np.savez(tmp_path / "newer.npz", header=json.dumps({"format": "jaxswarm checkpoint", "format_version": 4}))
    with pytest.raises(ValueError, match="newer jaxswarm"):
        js.restore(tmp_path / "newer.npz", like=state)
    path.write_bytes(whole)
    with pytest.raises(ValueError, match="differs in bounds"):
        js.restore(path, like=js.Optimizer("pso", [(0, 1)] * 3).init(0))


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    js.save(tmp_path / "state", {"key": jax.random.key(3)})

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        js.save(tmp_path / "state", {"key": jax.random.key(4)})
    assert js.restore(tmp_path / "state", like={"key": jax.random.key(0)})["key"] == jax.random.key(3)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


def test_what_is_not_an_array_still_identifies_a_problem(tmp_path):
    def from_file(x, path):
        return (x @ x) + len(path.name)

    def renamed(x, path):
        return from_file(x, path)

    def run(fun=from_file, name="a", rate=0.01):
        method = js.qpso(10, beta=lambda generation: 1 - rate * generation)
        return js.minimize(
            js.host(fun), BOX, args=(tmp_path / name,), method=method, max_generations=3, checkpoint=tmp_path / "run"
        )

    first = run().fun
    assert run(renamed).fun == first
    for change in ({"name": "b"}, {"rate": 0.02}, {"fun": lambda x, path: -(x @ x)}):
        with pytest.raises(ValueError, match="another problem"):
            run(**change)


def test_a_run_that_starts_at_the_optimum_resumes(tmp_path):
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(50, 8)), rng.normal(size=8)
    call = {"bounds": [(-5, 5)] * 8, "x0": truth + 1e-4, "max_generations": 9, "checkpoint": tmp_path / "run"}
    for callback in (lambda result: result.nit == 2, None):
        result = js.minimize(
            lambda x: jnp.sum((matrix @ x - matrix @ truth) ** 2), method="pso", callback=callback, **call
        )
    assert result.nit == 9


def test_a_failed_save_does_not_lose_the_result(tmp_path):
    with pytest.raises(FileNotFoundError) as raised:
        js.minimize(
            **CALL, checkpoint=tmp_path / "gone" / "run", callback=lambda _: shutil.rmtree(tmp_path / "gone", True)
        )
    assert np.isfinite(raised.value.result.fun).all()


def test_jaxs_debugging_switches_do_not_break_a_run():
    with jax.debug_nans(True), jax.disable_jit():
        assert js.minimize(**CALL).success.all()
