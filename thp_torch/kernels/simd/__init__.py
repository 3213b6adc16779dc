"""The machinery under the kernels: vector types, stacks of matrices, and the compiler. It holds no precoding."""
