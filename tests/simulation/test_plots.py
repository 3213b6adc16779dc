"""The plots of a simulation."""

from thp_torch.simulation.deliveries import Deliveries, Delivery
from thp_torch.studies import report
from thp_torch.studies.measure import Estimate


def delivery(each_drop, is_linear):
    return Delivery(Estimate(sum(each_drop) / len(each_drop)), 0.0, {}, is_linear, {}, each_drop)


def test_the_paired_gain_stands_beside_the_totals_and_the_legend_says_thp(tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(report, "save_figure", lambda figure, path: figures.update({path.stem: figure}))
    deliveries = {
        "rzf": {10: delivery([20.0, 30.0], is_linear=True)},
        "unfolded-link": {10: delivery([22.0, 34.0], is_linear=False)},
        "_my $THP$": {10: delivery([20.0, 28.0], is_linear=False)},
    }
    Deliveries("snr_db", deliveries, {name: name for name in deliveries}, 10, "2 drops").save(tmp_path)

    totals, gains = figures["delivered"].axes
    assert [line.get_ydata()[0] for line in totals.lines] == [25, 28, 24]
    assert [line.get_ydata()[0] for line in gains.lines] == [0, 3, -1]
    legend = [text.get_text() for text in figures["delivered"].legends[0].get_texts()]
    assert legend == ["rzf (linear)", "unfolded-link (THP)", "_my $THP$"]
