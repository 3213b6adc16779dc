"""The nine result figures of the paper: which curves each one draws."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from thp_torch.link.receivers import receivers_in_words
from thp_torch.studies.experiment import MSE, SER, Experiment
from thp_torch.studies.figure_config import FigureConfig
from thp_torch.studies.measure import Estimate
from thp_torch.studies.report import Axes, Curves, estimate_columns, plot, write_csv
from thp_torch.studies.store import Store
from thp_torch.support.progress import progress
from thp_torch.system import System
from thp_torch.timescale.feedback import feedback_overhead

SNR = "SNR (dB)"
SOLID = "\nsolid lines: designed receivers, which stay frozen"
Drawing = tuple[Axes, Curves]


def reproduce(name: str, config: FigureConfig, out: Path) -> None:
    """Write `name`.png and `name`.csv into `out`."""
    with progress(name, None, "point") as bar:
        experiment = Experiment(config, Store(out / "points", bar.update))
        axes, curves = _FIGURES[config.figure](experiment, config)
    rows = [
        {"curve": label, "x_axis": axes.x, "x": x, "y_axis": axes.y} | estimate_columns("y", point)
        for label, points in curves.items()
        for x, point in points.items()
    ]
    write_csv(out / f"{name}.csv", rows)
    plot(out / f"{name}.png", axes, curves)


def _convergence(run: Experiment, config: FigureConfig) -> Drawing:
    curves = {
        method: {float(k): point for k, point in enumerate(run.history(method)) if k} for method in config.methods
    }
    return Axes(f"Convergence at {config.snr_db[0]:g} dB", "Iteration or layer", "Sum MSE", log_x=True), curves


def _ordering(run: Experiment, config: FigureConfig) -> Drawing:
    curves = {
        f"{method}, {order} order": {snr: run.point(method, snr, order=order)[SER] for snr in config.snr_db}
        for method in config.methods
        for order in ("random", "paper", "greedy")
    }
    return Axes("Cancellation order", SNR, "SER"), curves


def _robustness(run: Experiment, config: FigureConfig) -> Drawing:
    curves = {}
    for method in config.methods:
        for error in config.error_std:
            label = f"{method}, error {error:g}"
            curves[label] = {snr: run.point(method, snr, error)[SER] for snr in config.snr_db}
            non_robust = {snr: run.point(method, snr, error, robust=False)[SER] for snr in config.snr_db}
            curves[f"{label}, non-robust"] = non_robust
    return Axes("Robust against non-robust design", SNR, "SER"), curves


def _all_methods(metric: int, label: str) -> Callable[[Experiment, FigureConfig], Drawing]:
    def figure(run: Experiment, config: FigureConfig) -> Drawing:
        curves = {method: {snr: run.point(method, snr)[metric] for snr in config.snr_db} for method in config.methods}
        return Axes(f"{label} of all methods", SNR, label), curves

    return figure


def _tosca(run: Experiment, config: FigureConfig) -> Drawing:
    title = f"TOSCA at {config.snr_db[0]:g} dB, with a delay of {config.delay_ms[0]:g} ms"
    return Axes(title, "Frame", "Sum MSE on fresh slots", log_y=False), {"two-timescale": run.tosca_curve()}


def _overhead(run: Experiment, config: FigureConfig) -> Drawing:
    single = {}
    double = {}
    for antennas in config.antennas:
        of_single, of_double = feedback_overhead(_with_antennas(config, antennas), config.full.frames, config.slots)
        single[float(antennas)] = Estimate(float(of_single))
        double[float(antennas)] = Estimate(float(of_double))
    axes = Axes(
        "CSI feedback overhead", "Antennas at the base station, and at all users together", "Entries per super-frame"
    )
    return axes, {"single-timescale": single, "two-timescale": double}


def _with_antennas(config: FigureConfig, antennas: int) -> System:
    if antennas % config.system.users:
        raise ValueError(f"{antennas} antennas cannot be shared evenly among {config.system.users} users.")
    return replace(config.system, tx_antennas=antennas, rx_antennas=antennas // config.system.users)


def _delayed_curves(run: Experiment, config: FigureConfig, places: dict[float, tuple[float, float]]) -> Curves:
    """Each method with each kind of receivers, at the SNR and the delay of each x."""
    curves = {}
    for receivers in config.receivers:
        for method in config.methods:
            label = method if receivers == "designed" else f"{method}, {receivers_in_words(receivers)}"
            curves[label] = {x: run.delayed(method, snr, delay, receivers)[SER] for x, (snr, delay) in places.items()}
    return curves


def _ser_delayed(run: Experiment, config: FigureConfig) -> Drawing:
    delay = config.delay_ms[0]
    curves = _delayed_curves(run, config, {snr: (snr, delay) for snr in config.snr_db})
    return Axes(f"CSI delayed by {delay:g} ms, at {config.doppler_hz:g} Hz Doppler{SOLID}", SNR, "SER"), curves


def _delay(run: Experiment, config: FigureConfig) -> Drawing:
    snr = config.snr_db[0]
    curves = _delayed_curves(run, config, {delay: (snr, delay) for delay in config.delay_ms})
    title = f"CSI delay at {snr:g} dB and {config.doppler_hz:g} Hz Doppler{SOLID}"
    return Axes(title, "Delay of the full channel (ms)", "SER"), curves


_FIGURES: dict[str, Callable[[Experiment, FigureConfig], Drawing]] = {
    "convergence": _convergence,
    "ordering": _ordering,
    "robustness": _robustness,
    "ser": _all_methods(SER, "SER"),
    "mse": _all_methods(MSE, "Sum MSE"),
    "tosca": _tosca,
    "overhead": _overhead,
    "ser-delayed": _ser_delayed,
    "delay": _delay,
}
