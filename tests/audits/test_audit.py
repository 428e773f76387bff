"""The audit must tell methods with a known bias from methods with none."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm import parts
from jaxswarm.audits.trials import Trials

SMALL = {"dim": 6, "runs": 25, "max_evaluations": 8000}


class PulledToTheCentre(parts.QuantumWell):
    def move(self, state, particles, key, context):
        proposed, state = super().move(state, particles, key, context)
        centre = (context.box.low + context.box.high)[None] / 2
        return jnp.where(jnp.arange(len(proposed))[:, None] < 2, (proposed + centre) / 2, proposed), state


def winners(found, question):
    return set(found.evidence.query("question == @question")["winner"])


@pytest.mark.slow
def test_sobol_mutation_is_drawn_to_the_origin_and_does_not_earn_its_evaluations():
    found = js.audit("som-qpso1", **SMALL)
    assert found.origin_bias
    assert found.operators == {"SobolPoint mutation of the best": False}
    assert "Drawn to the origin? Yes." in str(found)


def test_a_pull_to_the_centre_of_the_box_is_found(x64):
    found = js.audit(parts.Swarm(PulledToTheCentre()), **SMALL)
    assert found.origin_bias
    assert winners(found, "origin") == {"neither"}


@pytest.mark.slow
def test_plain_qpso_is_cleared_but_depends_on_the_axes(x64):
    found = js.audit("qpso", **SMALL)
    assert (found.origin_bias, found.axis_bias, found.beats_random, found.operators) == (False, True, True, {})


@pytest.mark.slow
def test_the_invariant_mutation_is_cleared_and_earns_its_keep_on_a_swarm_that_stalls():
    found = js.audit(js.method("som-qpso1", invariant=True, beta=0.1), **SMALL)
    assert not found.origin_bias
    assert found.operators == {"SobolStep mutation of the best": True}


def test_errors_that_differ_only_by_rounding_show_no_bias(monkeypatch, dtype):
    def errors(self, name, placement):
        local_minimum = dtype.type(0.99495906)
        return np.full(25, local_minimum if placement == "centred" else np.nextafter(local_minimum, 2), float)

    monkeypatch.setattr(Trials, "errors", errors)
    assert set(js.audit("qpso", **SMALL).evidence["p"]) == {1}


@pytest.mark.parametrize(
    ("options", "message"), [({"runs": 5}, "at least 15"), ({"max_evaluations": 9}, "first batch")]
)
def test_settings_that_could_show_nothing_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        js.audit("qpso", **options)


@pytest.mark.parametrize("wrap", [parts.OppositionStart, lambda swarm: js.islands(parts.OppositionStart(swarm), 2)])
def test_the_operators_of_a_wrapped_swarm_are_tested(monkeypatch, wrap):
    def remember_batch(self, method, *_):
        self.batch_size = method.batch_size(2)

    swarm = js.method("som-qpso1")
    wrapped = wrap(swarm)
    monkeypatch.setattr(Trials, "__init__", remember_batch)
    monkeypatch.setattr(Trials, "errors", lambda self, *_: np.full(25, 1 + (self.batch_size < wrapped.batch_size(2))))
    assert js.audit(wrapped, **SMALL).operators == {swarm.operators[0].label: True}
