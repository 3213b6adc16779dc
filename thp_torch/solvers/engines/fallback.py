"""A run in single precision, with a second one in double for the samples that it could not hold."""

from torch import Tensor

from thp_torch.solvers.engines import lists, select
from thp_torch.solvers.engines.task import Designed, Task
from thp_torch.solvers.loop import History
from thp_torch.support.modules import is_transformed
from thp_torch.support.tensors import everywhere


def run_in_precision(task: Task) -> Designed:
    """The task's design and history, in its plan's precision wherever that is enough."""
    if task.plan.precision == "double":
        return select.run(task, lists.DESIGN)
    reports: list[Tensor] = []
    found = select.run(task._replace(reliable=reports), lists.DESIGN)
    if not reports or everywhere(reports[0]):
        return found
    is_reliable, in_double = reports[0], task._replace(plan=task.plan._replace(precision="double"))
    if is_transformed() or task.wants_gradient():  # one NaN would spoil the gradient in weights that all samples share
        return select.run(in_double, lists.DESIGN)
    request = task.request.of_samples((~is_reliable).nonzero()[:, 0])
    design, history = select.run(in_double._replace(request=request), lists.DESIGN)
    places, shape = ((~is_reliable).cumsum(0) - 1).clamp(min=0), task.request.csi.sample_shape
    if history is not None and found[1] is not None:
        again = History(history.objective[places], history.iterations[places], history.converged[places])
        history = found[1].where(is_reliable, again)
    return found[0].where(is_reliable.reshape(shape), design[places.reshape(shape)]), history
