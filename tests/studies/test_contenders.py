"""A user's own modules and functions in a study: told from ours, fitted to the system, and kept apart."""

from dataclasses import replace

import pytest
import torch

import thp_torch as thp
from tests import own
from tests.helpers import SMALL, make_csi
from thp_torch.studies.contenders import fitted_to, is_builtin, is_resizable, isolated


class Empty(thp.Accelerated):
    pass


def test_every_named_method_is_built_in_and_resizable():
    modules = [thp.precoder(name, SMALL) for name in thp.METHODS]
    assert all(map(is_builtin, modules))
    assert all(map(is_resizable, modules))


def test_anything_of_a_users_makes_a_module_a_users_code():
    hooked = thp.precoder("zf", SMALL)
    hooked.register_forward_hook(lambda *_: None)
    patched = thp.precoder("zf", SMALL)
    patched.design = own.matched
    disguised = type("Accelerated", (thp.Accelerated,), {"__module__": thp.Accelerated.__module__})
    resizable = [hooked, patched, Empty(SMALL), disguised(SMALL), own.three_layers(SMALL)]
    rigid = [own.LoadedRZF(SMALL), thp.precoder(own.matched, SMALL), thp.QuantizedPhases(own.LoadedRZF(SMALL), 3)]
    assert not any(map(is_builtin, [*resizable, *rigid, own.matched]))
    assert all(map(is_resizable, resizable))
    assert not any(map(is_resizable, rigid))


@pytest.mark.parametrize("change", [{"power_limit": "antenna"}, {"qam": 64}, {"tx_chains": 6}, {"streams": 1}])
def test_a_module_follows_what_was_asked_and_nothing_else(change):
    module = Empty(SMALL)
    system = replace(SMALL, **change)
    assert fitted_to(module, system, change).system == system
    assert fitted_to(module, system, ["users"]) is module
    assert module.system == SMALL


def test_a_module_that_cannot_follow_is_refused():
    assert fitted_to(own.LoadedRZF(SMALL), replace(SMALL, qam=4), ["qam"]).system.qam == 4
    with pytest.raises(ValueError, match=r"cannot follow the tx_chains.*its class"):
        fitted_to(own.LoadedRZF(SMALL), replace(SMALL, tx_chains=6), ["tx_chains"])
    with pytest.raises(ValueError, match="cannot follow the users"):
        fitted_to(Empty(SMALL, weights=[2, 1]), replace(SMALL, users=1), ["users"])


def test_a_function_that_edits_its_csi_changes_neither_that_nor_its_receivers():
    def in_place(csi):
        rows = csi.channel[..., 0, :]
        rows /= 7
        return rows.mH

    csi = make_csi(SMALL, 2, 10, 0)
    before = csi.channel.clone()
    with isolated(thp.precoder(in_place, SMALL)) as design_of:
        found = thp.mse(design_of(csi), csi)
    assert torch.equal(csi.channel, before)
    torch.testing.assert_close(found, thp.mse(thp.precoder(own.matched, SMALL)(csi), csi))
