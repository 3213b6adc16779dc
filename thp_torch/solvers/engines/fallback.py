"""A run in single precision, with a second one in double for the samples that it could not hold."""

from thp_torch.solvers.engines import lists, select
from thp_torch.solvers.engines.task import Designed, Task
from thp_torch.solvers.loop import History
from thp_torch.support.export import refuse_export
from thp_torch.support.modules import is_transformed
from thp_torch.support.tensors import everywhere


def with_unreliable_in_double(found: Designed, task: Task) -> Designed:
    """What an engine has `found` for the task, with each sample that single precision could not hold designed again."""
    is_reliable = found.reliable
    if is_reliable is None:
        return found
    refuse_export('precision="single"', 'it designs some samples again in double. Give precision="double".')
    if everywhere(is_reliable):
        return found
    in_double = task._replace(plan=task.plan._replace(precision="double"))
    if is_transformed() or task.wants_gradient():  # one NaN would spoil the gradient in weights that all samples share
        return select.run(in_double, lists.DESIGN)
    unreliable = task.request.of_samples((~is_reliable).nonzero()[:, 0])
    again = select.run(in_double._replace(request=unreliable), lists.DESIGN)
    places = ((~is_reliable).cumsum(0) - 1).clamp(min=0)  # of each unreliable sample in `again`
    shape = task.request.csi.sample_shape
    design = found.design.where(is_reliable.reshape(shape), again.design[places.reshape(shape)])
    if found.history is None or again.history is None:
        return Designed(design)
    history = History(
        again.history.objective[places], again.history.iterations[places], again.history.converged[places]
    )
    return Designed(design, found.history.where(is_reliable, history))
