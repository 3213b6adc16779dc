"""Two timescales on OFDM, with every option; the size of its steps; and few-bit phases."""

import copy
from dataclasses import replace

import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, assert_feasible, assert_same_design, generator, make_csi, quick
from tests.version_4 import write_timescale

SUBCARRIERS = 4
LIMITED = replace(SMALL, connection="blocks", power_limit="antenna")
LINK = {"objective": "throughput", "feedback": "auto", "rx_subband": 4}


def slots(system, count, snr_db=10, super_frames=3, subcarriers=SUBCARRIERS):
    """[count, super_frames, subcarriers]: each super-frame keeps its paths, and each slot has new gains."""
    draws = generator()
    rays = thp.ClusteredChannel(system, delay_spread=30e-9).sample_rays(super_frames, draws)
    channels = [rays.redraw_gains(draws).wideband_channel(subcarriers, 1e6) for _ in range(count)]
    return thp.CSI.from_snr(torch.stack(channels).to(torch.complex128), snr_db, 0.03, wideband=True)


def test_equal_subcarriers_take_the_steps_of_one():
    narrow = make_csi(UNEQUAL, (3, 2))
    repeated = narrow.channel[:, :, None].expand(-1, -1, 3, -1, -1, -1)
    wide = thp.CSI.from_snr(repeated, 10, 0.1, wideband=True)
    solver = quick("accelerated", UNEQUAL, tolerance=0)
    one, many = (thp.TwoTimescale(UNEQUAL, csi[0], solver, tau=0.5) for csi in (narrow, wide))
    for frame in range(3):
        torch.testing.assert_close(many.update(wide[frame]), one.update(narrow[frame]))
    torch.testing.assert_close(many.analog(), one.analog())


@pytest.mark.parametrize("options", [{"objective": "rate"}, {"rx_subband": 2, "feedback": False}])
def test_wideband_gradients_are_those_of_the_short_timescale_optimum(options):
    sequence = slots(SMALL, 2, snr_db=0, super_frames=1, subcarriers=2)
    solver = thp.Accelerated(SMALL, 120, tolerance=1e-13, order=[0, 1], **options)
    scheme = thp.TwoTimescale(SMALL, sequence[0], solver)
    csi = sequence[1]
    scheme.objective(csi).sum().backward()
    directions = [torch.randn(each.shape, dtype=each.dtype, generator=generator()) for each in scheme.parameters()]

    def value(step):
        moved = copy.deepcopy(scheme).requires_grad_(False)
        for phases, direction in zip(moved.parameters(), directions, strict=True):
            phases += step * direction
        errors = thp.mse(moved(csi), csi)
        return (errors.log().mean() if "objective" in options else errors.sum(-1).mean()).item()

    slope = sum((each.grad * direction).sum() for each, direction in zip(scheme.parameters(), directions, strict=True))
    assert slope.item() == pytest.approx((value(1e-4) - value(-1e-4)) / 2e-4, rel=1e-2)


@pytest.mark.parametrize(
    ("system", "method", "options", "bits"),
    [
        (UNEQUAL, "accelerated", LINK, None),
        (LIMITED, "unfolded-link", LINK, 3),
        (SMALL, "accelerated", {"subband": 2, "objective": "fair", "weights": [1, 2]}, None),
        (SMALL, "bcd", {"rx_subband": 2}, 2),
    ],
)
def test_the_options_combine_and_a_saved_run_resumes(system, method, options, bits, tmp_path):
    sequence = slots(system, 3, super_frames=2)[:, None]

    def fresh(frame=0):
        return thp.TwoTimescale(system, sequence[frame, 0], quick(method, system, **options), phase_bits=bits)

    whole = fresh()
    whole.run(sequence[:1])
    whole.save(tmp_path / "state.safetensors")
    resumed = fresh(frame=2).load(tmp_path / "state.safetensors")
    from_dict = fresh(frame=2)
    from_dict.load_state_dict(whole.state_dict())
    design = whole.run(sequence[1:])
    for other in (resumed, from_dict):
        assert_same_design(other.run(sequence[1:]), design, 1e-9)

    assert (design.subband, design.rx_subband) == (options.get("subband", 1), options.get("rx_subband", 1))
    filters = design.rx_digital.unflatten(3, (-1, design.rx_subband))
    torch.testing.assert_close(filters, filters[:, :, :, :, :1].expand_as(filters))
    torch.testing.assert_close(design.tx_analog.abs(), torch.tensor(system.wiring).double().expand_as(design.tx_analog))
    antenna_powers = (design.tx_analog @ design.tx_digital).abs().square().sum(-1).mean(3)
    needed = antenna_powers.sum(-1) if system.power_limit == "total" else antenna_powers.amax(-1) * system.tx_antennas
    torch.testing.assert_close(needed, torch.full_like(needed, 10))
    for beams in (design.tx_analog, design.rx_analog) if bits else ():
        torch.testing.assert_close(beams ** (2**bits), beams.abs().to(beams))


def test_auto_is_linear_where_the_modulo_costs_and_folds_where_it_pays():
    solver = quick("accelerated", SMALL, feedback="auto", objective="rate")
    for snr_db, folds in ((-15, False), (35, True)):
        csi = make_csi(SMALL, 4, snr_db, error_std=0)
        design = thp.TwoTimescale(SMALL, csi, solver).requires_grad_(False)(csi)
        assert_feasible(design, SMALL, csi)
        assert (design.folded & design.active).any() == folds


@pytest.mark.parametrize("snr_db", [-10, 30])
@pytest.mark.parametrize("objective", ["mse", "rate", "fair", "throughput"])
def test_the_default_steps_gain_on_new_slots_at_any_scale(objective, snr_db):
    sequence = slots(SMALL, 32, snr_db, subcarriers=2)
    scheme = thp.TwoTimescale(SMALL, sequence[0], quick("accelerated", SMALL, objective=objective))
    before = scheme.objective(sequence[16:]).mean()
    for frame in range(1, 16):
        scheme.update(sequence[frame])
    assert scheme.objective(sequence[16:]).mean() < before


def test_auto_tau_takes_a_first_step_of_one_size_in_each_super_frame():
    channel = make_csi(UNEQUAL, (2, 3)).channel
    sequence = thp.CSI.from_snr(channel, torch.tensor([[-40.0, 0, 40]]))
    scheme = thp.TwoTimescale(UNEQUAL, sequence[0], quick("accelerated", UNEQUAL), tau="auto")
    before = copy.deepcopy(scheme)
    scheme.update(sequence[1])
    pairs = zip(scheme.parameters(), before.parameters(), strict=True)
    squares = sum((new - old).flatten(1).square().sum(1) for new, old in pairs)
    shifters = 12 * 7 + 4 * 3 + 3 * 1 + 2 * 2
    assert (squares / shifters).sqrt().tolist() == pytest.approx([0.15] * 3)


@pytest.mark.parametrize(("objective", "bits"), [("mse", None), ("rate", 1), ("fair", None), ("throughput", 2)])
def test_fit_keeps_each_super_frames_best_phases_even_if_the_steps_are_wild(objective, bits):
    sequence = slots(SMALL, 8, super_frames=6, subcarriers=2)
    frames = [sequence[frame] for frame in range(4)]
    solver = quick("accelerated", SMALL, objective=objective)
    fitted, stepped = (thp.TwoTimescale(SMALL, frames[0], solver, phase_bits=bits, tau=1e-3) for _ in range(2))
    seen = [stepped.objective(sequence[4:]).mean(0)]
    for frame in frames:
        stepped.update(frame)
        seen.append(stepped.objective(sequence[4:]).mean(0))
    assert (seen[-1] > seen[0]).any()
    least = fitted.fit(frames, sequence[4:])
    torch.testing.assert_close(least, torch.stack(seen).amin(0))
    torch.testing.assert_close(fitted.objective(sequence[4:]).mean(0), least)


def test_one_bit_phases_follow_the_continuous_ones():
    sequence = slots(SMALL, 3)
    coarse, fine = (
        thp.TwoTimescale(SMALL, sequence[0], quick("unfolded", SMALL), phase_bits=bits) for bits in (1, None)
    )
    expected = coarse.objective(sequence[1])
    torch.testing.assert_close(coarse.update(sequence[1]), expected)
    fine.update(sequence[1])
    torch.testing.assert_close(coarse.tx_phases, fine.tx_phases)


def test_a_run_of_release_4_resumes_with_the_tau_that_it_had():
    scheme = write_timescale.new_scheme().load(write_timescale.HERE / "rate-phases.safetensors")
    for frame in (2, 3):
        scheme.update(write_timescale.frames()[frame])
    later = write_timescale.new_scheme().load(write_timescale.HERE / "rate-phases-later.safetensors")
    torch.testing.assert_close(scheme.analog(), later.analog(), rtol=0, atol=1e-6)


def test_given_beams_are_the_initialisation_and_bad_arguments_are_refused(tmp_path):
    csi = slots(SMALL, 1)[0]
    tx_analog, rx_analog = thp.TwoTimescale(SMALL, csi[1]).analog()
    scheme = thp.TwoTimescale(SMALL, csi, analog=(tx_analog, rx_analog))
    torch.testing.assert_close(scheme.analog()[0], tx_analog.expand(3, -1, -1))
    scheme.update(csi)
    scheme.save(tmp_path / "state.safetensors")
    with pytest.raises(ValueError, match="saved with phase_bits=None"):
        thp.TwoTimescale(SMALL, csi, phase_bits=2).load(tmp_path / "state.safetensors")
    with pytest.raises(ValueError, match="and then the subcarriers"):
        scheme(csi[:2])
    with pytest.raises(ValueError, match="one for each, with no axis"):
        thp.TwoTimescale(SMALL, csi[:2], analog=scheme.analog())
    for bad in ({"tau": "small"}, {"phase_bits": 0}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            thp.TwoTimescale(SMALL, csi, **bad)
