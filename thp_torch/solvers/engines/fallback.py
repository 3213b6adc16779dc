"""A run in single precision, with a second one in double for the samples that it could not hold."""

from thp_torch.solvers.engines import lists, select
from thp_torch.solvers.engines.task import Designed, Task
from thp_torch.solvers.loop import History
from thp_torch.support.modules import is_transformed
from thp_torch.support.tensors import everywhere


def run_in_precision(task: Task) -> Designed:
    """The task's design and history, in its plan's precision wherever that is enough."""
    found = select.run(task, lists.DESIGN)
    if found.reliable is None or everywhere(found.reliable):
        return found
    is_reliable = found.reliable
    in_double = task._replace(plan=task.plan._replace(precision="double"))
    if is_transformed() or task.wants_gradient():  # one NaN would spoil the gradient in weights that all samples share
        return select.run(in_double, lists.DESIGN)
    request = task.request.of_samples((~is_reliable).nonzero()[:, 0])
    design, history, *_ = select.run(in_double._replace(request=request), lists.DESIGN)
    places = ((~is_reliable).cumsum(0) - 1).clamp(min=0)
    shape = task.request.csi.sample_shape
    if history is not None and found.history is not None:
        again = History(history.objective[places], history.iterations[places], history.converged[places])
        history = found.history.where(is_reliable, again)
    return Designed(found.design.where(is_reliable.reshape(shape), design[places.reshape(shape)]), history)
