"""The long-timescale update of the paper's Algorithm 2, as a torch optimizer."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from thp_torch.support.checks import check_number


class TOSCA(Optimizer):
    r"""The paper's optimizer, two-stage online successive convex approximation, for any real parameters.

    With the sample gradient g and t counted from 0, it keeps a running mean f, and moves the parameters θ:

    .. math::

        f \leftarrow (1 - \rho_t) f + \rho_t g, \qquad \theta \leftarrow \theta - \frac{\gamma_t}{2 \tau} f,

    .. math::

        \rho_t = (1 + t)^{-\text{rho\_decay}}, \qquad
        \gamma_t = (1 + t / \text{gamma\_delay})^{-\text{gamma\_decay}} .

    θ − f / (2τ) minimises the surrogate fᵀ(θ′ − θ) + τ‖θ′ − θ‖². The paper's convergence conditions
    become ½ < rho_decay < gamma_decay ≤ 1. A closure's loss is averaged like g, into `running_value`.

    >>> import torch
    >>> import thp_torch as thp
    >>> x = torch.nn.Parameter(torch.tensor(1.0))
    >>> optimizer = thp.TOSCA([x], tau=2.0)
    >>> x.square().backward()
    >>> optimizer.step()
    >>> x.item()
    0.5
    """

    def __init__(
        self,
        params: ParamsT,
        tau: float = 0.01,
        rho_decay: float = 0.6,
        gamma_decay: float = 0.9,
        gamma_delay: float = 20,
    ) -> None:
        settings = {"tau": tau, "rho_decay": rho_decay, "gamma_decay": gamma_decay, "gamma_delay": gamma_delay}
        super().__init__(params, settings)

    @property
    def running_value(self) -> float | None:
        """The surrogate's value, by the first group's ρ; None until a closure has returned a loss."""
        return self.param_groups[0].get("running_value")

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        _check_settings(self.defaults | param_group)
        super().add_param_group(param_group)
        if any(parameter.is_complex() for parameter in self.param_groups[-1]["params"]):
            self.param_groups.pop()
            raise ValueError("TOSCA takes real parameters. Use the phases, or torch.view_as_real.")

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One update. A non-finite loss or gradient is refused, and changes nothing."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        work = [(group, p) for group in self.param_groups for p in group["params"] if p.grad is not None]
        checked = [p.grad.to_dense() for _, p in work] + ([] if loss is None else [torch.as_tensor(loss)])
        if not all(values.isfinite().all() for values in checked):
            raise FloatingPointError("TOSCA got a NaN or infinite loss or gradient, and made no step.")
        for group, parameter in work:
            state = self.state[parameter]
            t = state.get("step", 0)
            running = state.get("running_gradient", torch.zeros_like(parameter))
            # Not in place: a state_dict taken earlier shares this tensor, and must keep its values.
            running = running.lerp(parameter.grad.to_dense(), _rho(group, t))
            gamma = (1 + t / group["gamma_delay"]) ** -group["gamma_decay"]
            parameter.add_(running, alpha=-gamma / (2 * group["tau"]))
            state.update(step=t + 1, running_gradient=running)
        if loss is not None:
            group = self.param_groups[0]
            t = group.get("value_steps", 0)
            value = group.get("running_value", 0.0)
            group.update(value_steps=t + 1, running_value=value + _rho(group, t) * (checked[-1].item() - value))
        return loss


def _rho(group: dict[str, Any], t: int) -> float:
    return float((1 + t) ** -group["rho_decay"])


def _check_settings(settings: dict[str, Any]) -> None:
    for name in ("tau", "rho_decay", "gamma_decay", "gamma_delay"):
        check_number(name, settings[name], 0, strict=True)
    if not 0.5 < settings["rho_decay"] < settings["gamma_decay"] <= 1:
        raise ValueError(
            f"TOSCA converges only if 0.5 < rho_decay < gamma_decay ≤ 1; got rho_decay={settings['rho_decay']} "
            f"and gamma_decay={settings['gamma_decay']}."
        )
