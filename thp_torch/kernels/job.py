"""What Python hands to a compiled solver. Tensors go by the address of their contiguous data, 0 being none."""

from typing import Any, NamedTuple

# the bits of a run's status
OVERFLOWED = 1
EXTREME_SNR = 2
UNRELIABLE = 4


class Sizes(NamedTuple):
    samples: int
    subcarriers: int
    users: Any  # int64 [3, users]: each user's antennas, chains and streams
    tx_antennas: int
    tx_chains: int
    wiring: int  # float64 [tx_antennas, tx_chains], if it is not full


class Schedule(NamedTuple):
    """Compiled implementation of a Plan."""

    iterations: int = 0
    tolerance: float = 0.0
    window: int = 1
    keep_best: bool = False
    joint: bool = False
    eases_in: bool = False
    weights: int = 0  # int64 [layers, 3]: the addresses of each layer's table, and of its controller's two matrices
    start_weights: int = 0
    balance: int = 0
    single: bool = False  # whether all these weights are float32, or else float64


class Inputs(NamedTuple):
    """Compiled implementation of a Request."""

    channel: int
    power: int
    noise_std: int
    error_std: int
    single: bool  # complex64 and float32, or else complex128 and float64; so are all other arrays of the job
    ridge: float
    error_floor: float
    feedback: bool
    hybrid: bool
    exponent: int
    caution: float
    priorities: int  # float64 [samples, subcarriers, D]
    greedy: bool
    order: int  # int64 [samples, subcarriers, D]


class Fields(NamedTuple):
    """The tensors of a Design or of a State. In an output the analog ones have one subcarrier."""

    tx_analog: int = 0
    tx_digital: int = 0
    feedback: int = 0
    rx_analog: int = 0
    rx_digital: int = 0
    order: int = 0
    rx_gain: int = 0


NO_FIELDS = Fields()


class FixedAnalog(NamedTuple):
    """Given analog parts, on each subcarrier. The job's channel is then the effective one."""

    tx_analog: int = 0
    rx_analog: int = 0
    tx_antennas: int = 0
    rx_antennas: int = 0
    ridge: float = 0.0


class Handover(NamedTuple):
    """Outputs in the lanes' precision, from which torch can go on."""

    kept: Fields = NO_FIELDS
    last: Fields = NO_FIELDS
    velocity: Fields = NO_FIELDS  # of P, F and T


class Sweep(NamedTuple):
    """One sweep of the search for quantised phases."""

    bits: int = 0
    temperature: float = 0.0
    first_trial: int = 0


class Codes(NamedTuple):
    """What a design for the throughput needs. Any other has no `tables`."""

    tables: int = 0  # float64 [2 · TABLE_LENGTH, QAMs, 2], as blocks/coding.py makes them
    qams: int = 0
    most_error: float = 0.0  # the MSE beyond which the lowest MCS is of no use
    rx_subband: int = 1
    chooses_folding: bool = False
    crowded: int = 0  # float64 [samples, subcarriers]: 1 where no stream may be folded
    keeps_start: bool = False  # whether the job's start is only to be solved, with its order and its plain streams
    start_plain: int = 0  # float64 [samples, subcarriers, D]: those streams, in encoding order
    plain: int = 0  # the output, likewise, but in the users' order


class Job(NamedTuple):
    """A whole run. One compilation serves every job, whatever the precision of its tensors."""

    sizes: Sizes
    plan: Schedule
    request: Inputs
    start: Fields
    fixed_analog: FixedAnalog
    design: Fields  # the output; if it has only the analog parts, they are BCD's matched ones
    handover: Handover
    sweep: Sweep
    codes: Codes
    history: int  # float64 [samples, iterations + 3]: the objectives, the count, and 1 if converged
    reliable: int  # float64 [samples], in single precision: 1 where that was enough, and else 0
