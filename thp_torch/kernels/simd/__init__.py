"""The machinery under the compiled twins: vector types, stacks of matrices, and the compiler. It holds no precoding."""
