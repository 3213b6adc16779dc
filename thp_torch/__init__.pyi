# The public interface. __init__.py reads this list, and imports each name when it is first used.

from . import blocks as blocks
from .channels.ageing import Ageing as Ageing
from .channels.clustered import ClusteredChannel as ClusteredChannel, Rays as Rays
from .channels.forecasting import forecast as forecast
from .channels.forecasting.learned.forecaster import Forecaster as Forecaster
from .channels.reading.reader import load_channels as load_channels
from .channels.scenarios import Scenario as Scenario
from .csi import CSI as CSI
from .design import Design as Design
from .learning.data import ChannelData as ChannelData
from .learning.module import PrecoderTraining as PrecoderTraining
from .learning.run import train as train
from .link.capacity import sum_capacity as sum_capacity
from .link.counting import count_errors as count_errors
from .link.encoder import Modulo as Modulo, THPEncoder as THPEncoder
from .link.energy import PowerModel as PowerModel, energy_efficiency as energy_efficiency
from .link.error_rates import SERProxyLoss as SERProxyLoss, ser as ser
from .link.information import effective_sinr as effective_sinr
from .link.mcs import select_mcs as select_mcs, throughput as throughput
from .link.modulation import map_bits as map_bits
from .link.pilots import Pilots as Pilots
from .link.power import back_off as back_off, real_power as real_power
from .link.qam import QAM as QAM, Slicer as Slicer
from .link.rates import rate as rate
from .link.receivers import adapt_receivers as adapt_receivers
from .link.response import mse as mse
from .link.soft import (
    Demapper as Demapper,
    achievable_rate as achievable_rate,
    ber as ber,
    equivalent_channel as equivalent_channel,
)
from .link.transceiver import Receiver as Receiver, Transmitter as Transmitter, propagate as propagate
from .methods import METHODS as METHODS, precoder as precoder
from .simulation.adaptation.adapter import LinkAdapter as LinkAdapter
from .simulation.forecaster_training import train_forecaster as train_forecaster
from .simulation.link_settings import Link as Link
from .simulation.run import simulate as simulate
from .simulation.scheme import Scheme as Scheme
from .simulation.slot import Slot as Slot
from .simulation.throughput_loss import ThroughputLoss as ThroughputLoss
from .sionna.ideal import SionnaPrecoder as SionnaPrecoder
from .sionna.receiver import SionnaReceiver as SionnaReceiver
from .sionna.tensors import from_sionna as from_sionna
from .sionna.transmitter import SionnaTransmitter as SionnaTransmitter
from .solvers.accelerated import Accelerated as Accelerated
from .solvers.base import Precoder as Precoder
from .solvers.bcd import BCD as BCD
from .solvers.blocked import BlockedUserWarning as BlockedUserWarning
from .solvers.engines.compiled.switch import use_fused as use_fused
from .solvers.iteration import Iteration as Iteration
from .solvers.iterative import Unfolded as Unfolded
from .solvers.layers.accelerated import AcceleratedIteration as AcceleratedIteration
from .solvers.layers.bcd import BCDIteration as BCDIteration
from .solvers.quantized import QuantizedPhases as QuantizedPhases
from .solvers.saving.checkpoints import save_checkpoint as save_checkpoint
from .studies.beams import plot_beams as plot_beams
from .studies.benchmark import benchmark as benchmark
from .system import System as System
from .timescale.feedback import delay_ratio as delay_ratio, feedback_overhead as feedback_overhead
from .timescale.tosca import TOSCA as TOSCA
from .timescale.two_timescale import TwoTimescale as TwoTimescale

__version__: str
