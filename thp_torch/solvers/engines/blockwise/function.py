"""One compiled block as a node of autograd's graph."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thp_torch.kernels.block_job import BlockJob, Operands
from thp_torch.solvers.engines.compiled.call import address_of, execute
from thp_torch.support.modules import in_forward_mode, is_batched_gradient, is_transformed

Tensors = dict[str, Tensor]
CPU = torch.device("cpu")
WEIGHTS = ("weights", "control_hidden", "control_output")
PLAIN_CHANNEL = "plain_channel"  # the channel in torch's layout, which no kernel reads


class Declined(Exception):
    """The kernel has found values that it cannot take."""


class Block(NamedTuple):
    """A call of a kernel. Tensors go by their names in `Operands`."""

    job: BlockJob  # still without its tensors
    precision: str
    held: list[Any]  # what the job's addresses point to
    results: Mapping[str, tuple[Sequence[int], torch.dtype]]
    constants: tuple[str, ...]  # the results that have no gradient
    through_products: tuple[str, ...]  # the inputs whose gradient the kernel puts into that of the products
    in_torch: Callable[[Tensors], Tensors]  # the same results by the definition, from the inputs and the constants

    def __call__(self, inputs: Tensors) -> Tensors:
        return dict(zip(self.results, _Node.apply(self, tuple(inputs), *inputs.values()), strict=True))

    def launch(self, inputs: Tensors, outputs: Tensors, gradients: tuple[Tensors, Tensors] | None = None) -> None:
        """Run the kernel; backward, if given the `gradients` to fill for the inputs and those in the outputs."""
        held: list[Any] = []
        unread = (PLAIN_CHANNEL, *self.through_products)
        # Weights may come as one view for each sample. All of those are the same, and the kernel reads the first.
        addresses = {
            name: address_of(x[0] if name in WEIGHTS and x.ndim == 3 else x, held)
            for name, x in inputs.items()
            if name not in unread
        }
        job = self.job._replace(inputs=Operands(**addresses), outputs=_of_own_making(outputs, held))
        if gradients is not None:
            given = Operands(**{name: address_of(x, held) for name, x in gradients[1].items()})
            job = job._replace(backward=True, d_inputs=_of_own_making(gradients[0], held), d_outputs=given)
        if execute(job, "blocks", self.precision):
            raise Declined


def _of_own_making(tensors: Tensors, held: list[Any]) -> Operands:
    """These have no conjugate or negative bit. A hook on saved tensors may have changed their strides."""
    return Operands(**{name: x.data_ptr() if x.is_contiguous() else address_of(x, held) for name, x in tensors.items()})


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, block: Block, names: tuple[str, ...], *tensors: Tensor) -> tuple[Tensor, ...]:
        outputs = {name: torch.empty(shape, dtype=dtype, device=CPU) for name, (shape, dtype) in block.results.items()}
        block.launch(dict(zip(names, tensors, strict=True)), outputs)
        ctx.block = block
        ctx.names = names
        ctx.read_later = [
            name
            for name in outputs
            if name in block.constants or name.startswith(("products", "velocity", "direction"))
        ]
        ctx.save_for_backward(*tensors, *(outputs[name] for name in ctx.read_later))
        ctx.mark_non_differentiable(*(outputs[name] for name in block.constants))
        ctx.set_materialize_grads(False)
        return tuple(outputs.values())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        block = ctx.block
        names = ctx.names
        saved = ctx.saved_tensors
        inputs = dict(zip(names, saved, strict=False))
        outputs = dict(zip(ctx.read_later, saved[len(names) :], strict=True))
        given = {name: each for name, each in zip(block.results, gradients, strict=True) if each is not None}
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad[2:], strict=True) if needed]
        found: Tensors = {}
        is_differentiated = torch.is_grad_enabled() or in_forward_mode() or is_transformed()
        if is_differentiated or any(map(is_batched_gradient, given.values())):  # only torch can do those
            by_torch = {name: given.pop(name) for name in list(given) if name != "products"}
            found = _by_torch(block, inputs | {name: outputs[name] for name in block.constants}, by_torch, wanted)
        if given:
            for name, gradient in _by_kernel(block, inputs, outputs, given, wanted).items():
                found[name] = found[name] + gradient if name in found else gradient
        return None, None, *(found.get(name) for name in names)


def _by_kernel(block: Block, inputs: Tensors, outputs: Tensors, given: Tensors, wanted: list[str]) -> Tensors:
    """The gradients in the weights are one for each sample, which autograd sums where the weights are shared."""
    like = inputs["channel"]
    samples = block.job.sizes.samples
    found = {
        name: like.new_empty(samples, *x.shape[-2:]) if name in WEIGHTS else x.new_empty(x.shape)
        for name, x in inputs.items()
        if name == "products" or (name in wanted and name != PLAIN_CHANNEL and name not in block.through_products)
    }
    block.launch(inputs, outputs, (found, given))
    return {name: gradient for name, gradient in found.items() if name in wanted}


def _by_torch(block: Block, inputs: Tensors, given: Tensors, wanted: list[str]) -> Tensors:
    """Run the block's definition again, and let autograd go back through that."""
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views of their own, since one input may itself have been computed from another.
        free = {name: inputs[name].view_as(inputs[name]) for name in wanted if name not in ("channel", "products")}
        results = block.in_torch(inputs | free)
    used = [name for name in given if results[name].requires_grad]
    if not used:
        return {}
    gradients = torch.autograd.grad(
        [results[name] for name in used],
        list(free.values()),
        [given[name] for name in used],
        create_graph=is_differentiated,
        allow_unused=True,
    )
    return {name: gradient for name, gradient in zip(free, gradients, strict=True) if gradient is not None}
