"""The tuning's search against a full grid of the settings. Prints a table of docs/throughput.md; it needs Sionna.

python -m benchmarks.tuning
"""

import itertools
from functools import partial

import torch
from torch import Tensor

import thp_torch as thp
from benchmarks.common import PAPER
from thp_torch.simulation.chain import run_chain
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.expected import expected_bits
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.score import Score, best_settings
from thp_torch.simulation.settings import OF_THE_SLOT, can_run, choices_for
from thp_torch.simulation.setups import read_traits, setup_for
from thp_torch.simulation.tuning import Settings
from thp_torch.studies.report import table
from thp_torch.studies.sizes import StudySizes

SNR_DB = 20
DROPS = 16  # to tune on, and as many others to count on
MOST_PILOTS = 144  # more take over a fifth of the widest subband, and never pay


def mean_bits(setup: Setup, chunk: Chunk, tried: list[Settings], settings: Settings) -> Tensor:
    tried.append(settings)
    return expected_bits(setup, chunk, SNR_DB, settings).sum(1).mean(0)


def full_grid(setup: Setup, found: Settings) -> list[Settings]:
    """Every combination of the slot's settings with the design that was `found`, and the other way round."""
    choices = choices_for(setup)
    grid = []
    for names in (OF_THE_SLOT, [name for name in choices if name not in OF_THE_SLOT]):
        for values in itertools.product(*(choices[name] for name in names)):
            grid.append({name: found[name] for name in choices} | dict(zip(names, values, strict=True)))
    return [each for each in grid if each["pilots"] <= MOST_PILOTS and can_run(setup, each)]


@torch.no_grad()
def main() -> None:
    link = thp.Link()
    source = DropSource.of("umi", StudySizes.of(PAPER, None), link, DROPS, DROPS, seed=0)
    tuning = source.chunk(range(DROPS), for_tuning=True)
    counted = source.chunk(range(DROPS), for_tuning=False)
    methods = {"unfolded-rate as a module": thp.precoder("unfolded-rate", PAPER), "rzf": "rzf", "zf": "zf"}
    rows = {}
    for name, method in methods.items():
        scheme = thp.Scheme(method, forecaster=None, adapter=None, receiver=None)
        setup = setup_for(name, scheme, source, link, (), {})
        read_traits([setup], source, SNR_DB)
        searched: list[Settings] = []
        found = best_settings(setup, partial(mean_bits, setup, tuning, searched))
        score = Score(setup, partial(mean_bits, setup, tuning, []))
        grid = full_grid(setup, found)
        best = max(grid, key=score)
        best = best | {"margin_db": score.best_margin_of(best)}
        bits = [run_chain(setup, counted, SNR_DB, settings).delivered.sum(1).mean() for settings in (found, best)]
        rows[name] = [f"{bits[0]:.1f}", f"{len(searched)}", f"{bits[1]:.1f}", f"{len(grid)}"]
        print(f"{name}: the search finds {found}, and the grid {best}.", flush=True)
    print(table("Delivered bit/s/Hz", ["search", "its slots", "grid", "its slots"], rows))


if __name__ == "__main__":
    main()
