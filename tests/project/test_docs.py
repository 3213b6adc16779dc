"""The manual, its site, the tutorials and the training scripts, as a new user would run them."""

import inspect
import re
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import scipy.io
import torch
import yaml

import thp_torch as thp
from tests.helpers import ROOT, SMALL, generator, make_csi, readme_python
from tests.processes import run_python
from thp_torch.cli.main import main
from train import plain_loop, train

PAGES = sorted(page.stem for page in (ROOT / "docs").glob("*.md"))
NOT_RUN = (
    "export",
    "glossary",
    "paper",
    "upgrading",
    "results",
    "speed",
    "throughput",
    "forecaster",
    "link",
)  # the last one's example has its own test
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if page not in NOT_RUN])
def test_the_python_in_the_docs_runs(page, capsys):
    text = (ROOT / f"docs/{page}.md").read_text("utf-8")
    if page == "files":  # its later lines need a design of the reader's, and tests/files/ runs them
        text = text.partition("## Designs")[0]
    names, code = {}, "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))
    exec(code.replace("max_steps=50", "max_steps=2").replace('"steps": 200', '"steps": 2'), names)
    if "results" in names:
        assert all(row["mse"] > 0 for row in names["results"].rows())
    elif "design" in names:
        assert names["design"].tx_digital.isfinite().all()
    elif page == "hardware":
        ideal, amplified = (points[20].delivered.value for points in names["deliveries"].values())
        assert 0 < amplified != ideal
    elif page == "training":
        assert thp.precoder("mine.safetensors", SMALL)
    else:
        assert "class Design" in capsys.readouterr().out
    if "mixed" in names:
        assert names["mixed"](make_csi(thp.System())).tx_digital.isfinite().all()


@pytest.mark.parametrize("place", [0, 1])
def test_the_readmes_training_commands_gain(place, capsys):
    scenario = thp.Scenario(model="ray", tx_rows=4, rx_rows=2, sector_deg=40, k_factor_db=(15, 15))
    scipy.io.savemat("H.mat", {"H": scenario.sample(600, generator()).numpy()})
    command = re.findall(r"^thp-torch (train [^#\n]*)", (ROOT / "README.md").read_text("utf-8"), re.M)[place]
    assert main([*command.split(), "--steps", "40"]) == 0
    assert float(re.search(r"Training gained ([\d.]+) %", capsys.readouterr().out)[1]) > 0.2


def test_the_readmes_first_lines_reach_the_channel_and_the_weights():
    names = {}
    exec(readme_python("# thp_torch"), names)
    weights = [each.grad for each in names["precoder"].parameters()]
    for gradient in (names["channel"].grad, torch.cat([each.flatten() for each in weights])):
        assert gradient.isfinite().all()
        assert gradient.abs().max() > 0


def test_the_docs_name_every_block_and_every_number_of_a_step():
    page = (ROOT / "docs/extending.md").read_text("utf-8")
    assert [name for name in thp.blocks.__all__ if f"`{name}`" not in page] == []
    assert [name for name in thp.blocks.Steps._fields if name not in thp.blocks.Steps.__doc__] == []


def test_the_table_of_options_is_current():
    page = (ROOT / "docs/algorithms.md").read_text("utf-8")
    with_current_table = runpy.run_path(str(ROOT / "docs/site/options_table.py"))["with_current_table"]
    assert page == with_current_table(page), "Run python docs/site/options_table.py."
    assert "| `zf` |  |  |  |  |  |  |  |" in page


def test_the_reference_lists_every_public_name_once():
    table = (ROOT / "docs/reference.md").read_text("utf-8").partition("## Public names")[2]
    assert sorted(re.findall(r"`thp\.(\w+)`", table)) == sorted(thp.__all__)


def test_every_public_docstring_has_an_example():
    public = [getattr(owner, name) for owner in (thp, thp.blocks) for name in owner.__all__]
    assert [each for each in public if callable(each) and ">>>" not in inspect.cleandoc(each.__doc__)] == []


def test_the_citation_names_the_paper_and_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == thp.__version__
    for page in ("README.md", "docs/model.md"):
        assert citation["preferred-citation"]["title"] in " ".join((ROOT / page).read_text("utf-8").split())


def test_the_site_builds_needs_no_network_and_fails_on_a_broken_link(tmp_path):
    pytest.importorskip("sphinx")
    for name in ("docs", "examples", "train"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("generated"))
    for name in ("README.md", "CONTRIBUTING.md"):
        shutil.copy(ROOT / name, tmp_path)
    command = ["-m", "sphinx", "-q", "-W", "-D", "plot_gallery=0", "-c", "docs/site", ".", "site"]
    run_python(*command)
    pages = {page.name: page.read_text("utf-8") for page in (tmp_path / "site").rglob("*.html")}
    assert "<math" in pages["model.html"]
    assert 'id="thp_torch.Design.from_matrices"' in pages["data.html"]
    assert [
        name for name, html in pages.items() if re.search(r'<(script|link|img)[^>]*(src|href)="(http|//)', html)
    ] == []

    with (tmp_path / "docs/model.md").open("a") as page:
        page.write("\nSee [this](gone.md), [that](rates.md#nowhere) and `thp.nothing`. $\\unknown{x}$\n")
    done = run_python(*command, check=False)
    assert done.returncode != 0
    assert all(name in done.stderr for name in ("gone", "nowhere", "thp_torch.nothing", "\\unknown"))


def tutorial(name, shortened=None):
    """Run it, with each key of `shortened` replaced by its value."""
    code = (ROOT / f"examples/tutorials/{name}.py").read_text("utf-8")
    for long, short in (shortened or {}).items():
        assert long in code
        code = code.replace(long, short)
    Path("tutorial.py").write_text(code, "utf-8")
    names = runpy.run_path("tutorial.py", run_name="__main__")
    assert len(list(names["OUT"].glob("*.png"))) == len(plt.get_fignums()) > 0
    return names


def test_the_first_tutorial_shows_shifts_that_the_modulo_removes():
    names = tutorial("1_first_design")
    filtered, estimates = (names[each][names["sample"], names["stream"]] for each in ("filtered", "estimates"))
    assert filtered.abs().max() > 2 > estimates.abs().max()


def test_the_layer_tutorial_gains_by_training():
    curves = tutorial("2_own_layer", {'"steps": 200': '"steps": 50'})["curves"]
    assert curves["trained"][-1] < 0.98 * curves["untrained"][-1]


def test_the_benchmark_tutorial_shows_the_networks_ahead_of_bcd():
    results = tutorial("3_benchmark")["results"]
    assert results["unfolded-fast"][30].mse.value < 0.8 * results["bcd"][30].mse.value


def test_the_moving_tutorial_gains_by_pilots_and_by_the_forecast():
    frozen, learned, foreseen = (rates[-1] for rates in tutorial("4_moving_channel")["rates"].values())
    assert frozen < learned < foreseen


def test_the_sionna_tutorial_decodes_at_a_high_snr():
    pytest.importorskip("sionna.phy")
    errors = tutorial("5_sionna_link", {"[6, 10, 14, 18]": "[6, 18]"})["errors"]["THP"]
    assert errors[0] > 0.5 > 0.2 > errors[-1]


def test_the_forecaster_tutorial_delivers_more_than_the_model_based_forecast():
    pytest.importorskip("sionna.phy")
    names = tutorial("6_learned_forecast")
    delivered = names["delivered"]
    assert names["gain"].low > 0
    assert delivered["trained"] > 1.04 * delivered["model-based"] > 0


@pytest.mark.parametrize(("script", "result"), [(train, "best"), (plain_loop, "last")])
def test_the_training_scripts_train_on_the_public_interface_alone(script, result, tmp_path):
    script.main(steps=60, out=tmp_path / "new")
    system = thp.System()
    csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(256), 20, 0.1)
    networks = (thp.precoder(tmp_path / f"new/{result}.safetensors", system), thp.Unfolded(system, 6, controller=True))
    with torch.no_grad():
        trained, untrained = (thp.mse(network(csi), csi).mean() for network in networks)
    assert trained < 0.995 * untrained
    assert set(re.findall(r"thp\.(\w+)", inspect.getsource(script))) <= set(thp.__all__)
    assert "from thp_torch" not in inspect.getsource(script)


def test_updated_sets_the_memory_and_keeps_a_solved_state_solved():
    problem = thp.blocks.Problem.of(SMALL, make_csi(SMALL))
    iterate = thp.Iteration().begin(problem, "greedy").updated(memory=3)
    assert iterate.is_solved
    assert thp.AcceleratedIteration()(problem, iterate.updated(tx_analog=-iterate.state.tx_analog)).memory == 3
    assert iterate.updated(memory=None).memory is None
