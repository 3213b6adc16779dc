"""The ways to run a design, and the one function that chooses among them.

An engine is two functions. `declines(task)` says why it cannot do a task, or gives None, and `run(task)` does it.
`select.choose` takes the first engine of a list that does not decline. Every list ends with plain torch, which is the
definition and declines nothing.

| engine | what it does |
|---|---|
| compiled | The whole run in the CPU kernels, when no gradient is wanted. |
| truncated | For `backprop_iterations`: the first iterations without gradients, and only the last with them. |
| blockwise | Any layers, with or without gradients: each solve, direction and built-in step in the kernels. |
| torch | Everything else. |
"""
