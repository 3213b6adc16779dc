"""How the processes of a run are started, and how they stop together."""

import os
import signal
import threading
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment


def launched_sizes(devices: int, nodes: int) -> tuple[int, int]:
    """The `devices` and `nodes` of the run. Under torchrun they are its own, or each process would train alone."""
    if not TorchElasticEnvironment.detect():
        return devices, nodes
    processes = int(os.environ.get("WORLD_SIZE", "1"))
    here = int(os.environ.get("LOCAL_WORLD_SIZE", processes))
    if devices not in (1, here) or nodes not in (1, processes // here):
        raise ValueError(
            f"torchrun started {here} processes on each of {processes // here} nodes, but the config asks for "
            f"{devices} devices on {nodes}. Leave out `devices` and `nodes`, or make them agree."
        )
    return here, processes // here


def cluster_plugins(devices: int, nodes: int) -> list[Any]:
    """Under SLURM, either each task is a rank, or a single task starts the ranks itself."""
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return []
    tasks = int(os.environ["SLURM_NTASKS"])
    if tasks == nodes == 1:
        return [LightningEnvironment()]
    if tasks != devices * nodes:
        raise ValueError(
            f"SLURM runs {tasks} tasks, but the config asks for {devices} devices on each of {nodes} nodes. "
            f"Use --ntasks-per-node={devices} --nodes={nodes}, or one task on one node."
        )
    return [SLURMEnvironment(auto_requeue=False)]


class Stopped(Exception):
    """A signal has asked the run to stop."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class StopTogether(lightning.Callback):
    """Ctrl-C or SIGTERM, to any of the ranks, stops all of them before the same step.

    Lightning's own handler talks to the other ranks from inside the signal, and hangs if they all get it.
    """

    def __init__(self) -> None:
        self.received = 0
        self.handlers: dict[int, Any] = {}

    def on_sanity_check_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self._listen()

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self._listen()

    def on_train_batch_start(self, trainer: lightning.Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        number = torch.tensor(self.received, device=pl_module.device)
        if trainer.world_size > 1:
            torch.distributed.all_reduce(number, torch.distributed.ReduceOp.MAX)
        if number:
            raise Stopped(int(number))

    @staticmethod
    def ending(stop: BaseException, words: str | None) -> BaseException:
        """What Python would raise for that signal. Only one rank has `words` to say."""
        if isinstance(stop, Stopped) and stop.number == signal.SIGINT:
            return KeyboardInterrupt(words or "")
        return SystemExit(words or 1)

    def _listen(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._note)

    def _note(self, number: int, frame: Any) -> None:
        if self.received == number == signal.SIGINT:  # a second Ctrl-C does not wait for the step
            raise Stopped(number)
        self.received = number

    def __enter__(self) -> "StopTogether":
        if threading.current_thread() is threading.main_thread():
            self.handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
