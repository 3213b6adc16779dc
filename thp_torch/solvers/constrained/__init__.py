"""Designs under a real transmitter's constraints: subbands, a limit on each antenna, and a modulo only where it pays.

A precoder first designs without them, on whichever engine is the fastest. Rounds of the weighted MMSE algorithm then
fit the digital parts to the constraints, in torch, with T held.

| module | |
|---|---|
| constraints.py | The constraints, and the choice between the next two files. |
| by_layers.py | The way for `rx_subband` and the throughput, which the layers know, and which need no rounds. |
| by_rounds.py | The way for all else. It uses the files below. |
| fit.py | From a design to the rounds, and back. |
| representatives.py | The subcarrier whose design a group starts from. |
| band.py | The problem behind T and F, with its subcarriers in groups. |
| rounds.py | The rounds. |
| combiners.py | Rounds that also rotate the phases of F, for subbands. |
| folding_rounds.py | Which streams get feedback and a modulo. |
| antennas.py | The price of each antenna's power, and plain scaling down. |
"""
