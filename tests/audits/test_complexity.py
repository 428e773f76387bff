import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxswarm.audits.complexity import _test_program
from jaxswarm.cli import main


def test_the_test_program_is_the_organisers(x64):
    x = 0.55
    for _ in range(5):
        x = np.exp(np.log(np.sqrt(((x + x) / 2) ** 2)))
        x = x / (x + 2)
    assert _test_program(jnp.array(0.55), 5) == pytest.approx(x, rel=1e-12)


def test_the_command_writes_a_row_for_each_of_a_studys_methods(tmp_path, float32):
    pytest.importorskip("minionpy")
    study = tmp_path / "study.toml"
    study.write_text('methods = {name = "qpso", beta = [0.6, 0.7]}\nproblems = "sphere"')
    assert main(["complexity", str(study), "--suite", "cec2022", "--dim", "10", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "tables" / "complexity.csv")
    assert table[["Method", "D"]].values.tolist() == [["qpso beta=0.6", 10], ["qpso beta=0.7", 10]]
    assert (table[["T0", "T1", "T2"]] > 0).all(axis=None)
    assert table["(T2 - T1) / T0"].tolist() == pytest.approx((table["T2"] - table["T1"]) / table["T0"])
