"""`python -m thp_torch` as a script, in which plots are built but not rendered, as in most tests."""

from thp_torch.cli.main import main
from thp_torch.studies import report

if __name__ == "__main__":
    report.save_figure = lambda figure, path: None
    raise SystemExit(main())
