"""The learned forecast, which refines the model-based one.

| module | |
|---|---|
| forecaster.py | `Forecaster`: the stages in order, the blend with the model-based forecast, and its file. |
| coefficients.py | A user's history as a few time series, in its own eigenvectors. |
| spectra.py | The networks that give each of those a Doppler spectrum. |
| wiener.py | The best linear prediction for such a spectrum. |
| backtest.py | How far to trust the result, by how both forecasts predict the last sounding. |
"""
