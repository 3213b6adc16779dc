"""How near the best the designs are in MSE and SER. Prints the tables of docs/results.md; it needs Sionna.

python -m benchmarks.quality [mse] [linear] [parts] [generalisation] [ser]
"""

from typing import Any

import thp_torch as thp
from benchmarks.common import PAPER, RAY, fresh, from_3gpp, mean_mse, run_parts
from thp_torch import Scenario
from thp_torch.studies.measure import Samples, as_method, measure
from thp_torch.studies.report import table

LEVELS = {"10 dB": (10, 0.1), "30 dB": (30, 0.1), "30 dB exact": (30, 0.0)}
SCENARIOS = {
    "per-ray gains": (RAY, 0.1),
    "per-cluster gains": (Scenario(), 0.1),
    "i.i.d. Rayleigh": (Scenario(model="rayleigh"), 0.1),
    "users 30 dB apart": (Scenario(near_far_db=30), 0.1),
    "2 users": (Scenario(thp.System(2, 32, 4)), 0.1),
    "8 users, 64 antennas": (Scenario(thp.System(8, 64, 16)), 0.1),
    "16 users, 64 antennas": (Scenario(thp.System(16, 64, 32)), 0.1),
    "16 antennas": (Scenario(thp.System(4, 16)), 0.1),
    "256 antennas": (Scenario(thp.System(4, 256)), 0.1),
    "single-antenna users": (Scenario(thp.System(4, 32, 4, 1, 1, 1)), 0.1),
    "unequal users": (Scenario(thp.System(4, 32, 8, (8, 4, 2, 8), (3, 2, 1, 2), (3, 2, 1, 2))), 0.1),
    "spare RF chains": (Scenario(thp.System(tx_chains=12, rx_chains=3)), 0.1),
    "two identical users": (Scenario(model="ray"), 0.1),
    "blocks of 4 antennas": (Scenario(thp.System(connection="blocks")), 0.1),
    "error_std 0": (Scenario(), 0.0),
    "error_std 0.3": (Scenario(), 0.3),
}


def over_accelerated(methods: dict[str, Any], cases: dict[str, tuple[Any, ...]]) -> str:
    best = {case: mean_mse(thp.Accelerated(PAPER), *settings) for case, settings in cases.items()}
    rows = {"accelerated: sum MSE": [f"{value:.3g}" for value in best.values()]}
    for name, method in methods.items():
        rows[name] = [f"{mean_mse(method, *settings) / best[case]:.3f}" for case, settings in cases.items()]
    return table("MSE over accelerated", list(cases), rows)


def mse() -> str:
    methods = {name: thp.precoder(name, PAPER) for name in ("unfolded", "unfolded-fast", "unfolded-ser", "bcd")}
    drops = {name: from_3gpp(name, 256) for name in ("umi", "uma", "rma")}
    real = {f"{name} {label}": (channel, *level) for name, channel in drops.items() for label, level in LEVELS.items()}
    model = {f"{snr} dB": (fresh(RAY, 512), snr) for snr in (0, 10, 20, 30)}
    more = {"bcd, 3,000 iterations": thp.BCD(PAPER, 3000), "unfolded-bcd": thp.precoder("unfolded-bcd", PAPER)}
    return f"{over_accelerated(methods, real)}\n\n{over_accelerated(methods | more, model)}"


def linear() -> str:
    """The networks as linear designs, with exact CSI at 30 dB."""
    drops = {name: from_3gpp(name, 256) for name in ("umi", "uma", "rma")}
    best = thp.Accelerated(PAPER, feedback=False)
    least = {name: mean_mse(best, channel, 30, 0.0) for name, channel in drops.items()}
    networks = {name: thp.precoder(name, PAPER, feedback=False) for name in ("unfolded", "unfolded-linear")}
    rows = {
        name: [f"{mean_mse(network, drops[model], 30, 0.0) / least[model]:.3f}" for model in drops]
        for name, network in networks.items()
    }
    return table("MSE over linear-accelerated", list(drops), rows)


def parts() -> str:
    """Two shipped networks, with their learned parts added one by one."""

    def with_only(name: str, *kept: str) -> thp.Precoder:
        network = thp.precoder(name, PAPER)
        for key, weights in network.named_parameters():
            if not key.endswith((*kept, "control_hidden")):
                weights.zero_()
        return network

    methods: dict[str, thp.Precoder] = {"bcd": thp.BCD(PAPER), "the initialisation alone": thp.Accelerated(PAPER, 0)}
    for name in ("unfolded", "unfolded-fast"):
        methods[f"{name}, untrained"] = with_only(name)
        methods[f"{name}, with the learned step sizes"] = with_only(name, ".weights")
        methods[f"{name}, and the controller"] = with_only(name, ".weights", "control_output")
        methods[f"{name}, and the learned initialisation"] = thp.precoder(name, PAPER)
    channels = {"per-cluster": fresh(Scenario(), 512), "per-ray": fresh(RAY, 512), "umi": from_3gpp("umi", 256)}
    return over_accelerated(methods, {f"{name}, 30 dB": (channel, 30) for name, channel in channels.items()})


def generalisation() -> str:
    rows = {}
    snrs = (0, 10, 20, 30)
    names = ("unfolded", "unfolded-fast")
    for label, (scenario, error) in SCENARIOS.items():
        system = scenario.system
        channel = fresh(scenario, 128)
        if "identical" in label:
            channel = channel[:, [0, 0, 1, 2]]
        exact = {snr: mean_mse(thp.BCD(system), channel, snr, error) for snr in snrs}
        rows[label] = [
            f"{mean_mse(thp.precoder(name, system), channel, snr, error) / exact[snr]:.3f}"
            for name in names
            for snr in snrs
        ]
    return table("MSE over bcd", [f"{name} {snr}" for name in names for snr in snrs], rows)


def ser() -> str:
    rows = {}
    names = ("bcd", "unfolded", "unfolded-ser")
    for model, qam, snr in (
        ("ray", 16, 10),
        ("ray", 16, 15),
        ("cluster", 16, 10),
        ("cluster", 16, 15),
        ("ray", 64, 15),
        ("ray", 64, 20),
        ("umi", 16, 10),
        ("umi", 16, 15),
    ):
        csi = thp.CSI.from_snr(
            from_3gpp(model, 1000) if model == "umi" else fresh(Scenario(model=model), 4000), snr, 0.1
        )
        for counted in (False, True) if (model, qam, snr) == ("ray", 16, 10) else (False,):
            methods = (as_method(thp.precoder(name, thp.System(qam=qam))) for name in names)
            rates = [
                measure(method, Samples.of(csi), symbols=1024 if counted else 256, counted=counted).ser
                for method in methods
            ]
            gains = [f"{rates[0].value / rate.value:.2f}" for rate in rates[1:]]
            rows[f"{model}, {qam}-QAM, {snr} dB{', counted' if counted else ''}"] = [
                *(f"{rate:.2e}" for rate in rates),
                *gains,
            ]
    return table("SER", [*names, "gain of unfolded", "gain of unfolded-ser"], rows)


if __name__ == "__main__":
    run_parts(__doc__, mse, linear, parts, generalisation, ser)
