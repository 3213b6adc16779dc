"""The runner that `benchmark` and `simulate` share, and the LaTeX of their tables."""

import math

import pytest

from thp_torch.studies.report import latex_table
from thp_torch.studies.runner import Ranks, Runner


def refuse():
    raise AssertionError("A saved value was computed again.")


@pytest.mark.parametrize("together", [False, True])
def test_a_saved_value_comes_back_for_its_own_key_and_library_only(tmp_path, monkeypatch, together):
    runner = Runner(tmp_path)
    assert not runner.has({"a": 1})
    assert runner.saved({"a": 1}, lambda: {"x": (0.1, math.inf)}, together=together) == {"x": [0.1, math.inf]}
    assert Runner(tmp_path).saved({"a": 1}, refuse, together=together) == {"x": [0.1, math.inf]}
    assert runner.saved({"a": 2}, lambda: None, together=together) is None
    assert runner.saved({"a": 2}, refuse, together=together) is None
    monkeypatch.setattr("thp_torch.studies.runner.library_digest", lambda: "another")
    assert not Runner(tmp_path).has({"a": 1})
    assert Runner(tmp_path).count_of_other_versions() == 2


def test_nothing_is_saved_without_a_key_or_a_folder(tmp_path):
    assert [Runner(tmp_path).saved(None, lambda x=x: x) for x in (1, 2)] == [1, 2]
    assert [Runner(None).saved({"a": 1}, lambda x=x: x) for x in (1, 2)] == [1, 2]
    assert not list(tmp_path.iterdir())


def test_each_rank_works_on_its_share_and_gets_all_results_in_order(monkeypatch):
    runner = Runner()
    runner.ranks = Ranks(1, 3)
    monkeypatch.setattr(Ranks, "gather", lambda self, mine: [["a", "d", "g"], mine, ["c", "f"]])
    assert runner.over_chunks("abcdefg", str.upper) == list("aBcdEfg")


def test_sharding_without_a_process_group_is_refused():
    with pytest.raises(ValueError, match="init_process_group"):
        Runner(shard=True)


def test_latex_prints_a_users_text_as_text():
    text = latex_table("50 % {x}", ["σ_e"], {r"[a]_&\b": ["<1 ± 2"]})
    assert r"\caption{50 \% \{x\}}" in text
    assert r" & $\sigma$\_e \\" in text
    assert r"{[}a{]}\_\&\textbackslash{}b & \textless{}1 $\pm$ 2 \\" in text
