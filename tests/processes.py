"""Python programs in processes of their own, without the seconds that importing torch and Lightning takes.

Each is forked from a server that has imported those libraries, and has done nothing else. It knows nothing of
thp_torch or of the tests' state. A test of what is imported, or of a real start, needs `subprocess` instead.
"""

import atexit
import importlib
import multiprocessing
import os
import runpy
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType

LIBRARIES = ["torch", "torch.distributed.run", "torch.utils.tensorboard", "lightning"]
TIMEOUT_SECONDS = 240

server = multiprocessing.get_context("forkserver")
server.set_forkserver_preload(LIBRARIES)


class Python:
    """A started `python script`, `python -m module` or `python -c code`. It leads a process group of its own."""

    def __init__(self, *arguments, cwd=None, env=None):
        self.arguments = [str(argument) for argument in arguments]
        self._output = tempfile.TemporaryDirectory()
        place = (str(cwd or Path.cwd()), dict(env or os.environ), self._output.name)
        self._process = server.Process(target=_run, args=(self.arguments, *place))
        self._process.start()
        self.pid = self._process.pid

    def is_running(self):
        return self._process.is_alive()

    def wait(self, timeout=TIMEOUT_SECONDS):
        """Its status, output and errors, as `subprocess.run` gives them."""
        self._process.join(timeout)
        if self.is_running():
            os.killpg(self.pid, signal.SIGKILL)
            raise subprocess.TimeoutExpired(self.arguments, timeout)
        with self._output as folder:
            texts = [Path(folder, name).read_text("utf-8") for name in ("stdout", "stderr")]
        return subprocess.CompletedProcess(self.arguments, self._process.exitcode, *texts)


def run_python(*arguments, check=True, **options):
    """Run a `Python` to its end. With `check`, the test fails unless the program succeeds."""
    done = Python(*arguments, **options).wait()
    assert not check or done.returncode == 0, done.stderr
    return done


def torchrun(forked=True):
    """The arguments that run thp_torch in two processes, on a free port of this machine.

    Unless they are `forked`, both start as they do for a user.
    """
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    if forked:
        return [*launcher, "--start-method=fork", "--run-path", Path(__file__).with_name("command_without_plots.py")]
    return [*launcher, "-m", "thp_torch"]


def _run(arguments, folder, environment, output):
    """Do in the forked process what the interpreter does with these arguments."""
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        with Path(output, name).open("wb") as file:
            os.dup2(file.fileno(), descriptor)
    if "OMP_NUM_THREADS" in environment:
        importlib.import_module("torch").set_num_threads(int(environment["OMP_NUM_THREADS"]))
    sys.path[:0] = [folder, *filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))]
    try:
        if arguments[0] == "-m":
            sys.argv = arguments[1:]
            runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
        elif arguments[0] == "-c":
            sys.argv = ["-c", *arguments[2:]]
            sys.modules["__main__"] = ModuleType("__main__")
            exec(arguments[1], vars(sys.modules["__main__"]))
        else:
            sys.argv = arguments
            runpy.run_path(arguments[0], run_name="__main__")
    finally:
        atexit._run_exitfuncs()  # a forked process would leave them out
