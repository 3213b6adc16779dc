"""The compiled CPU implementation of blocks/ and solvers/, reached only through solvers/engines/compiled/.

The torch code is the definition, and each file here mirrors its namesake there.
The code reads as if for one channel, but each number in it is a vector register that
holds several channels (simd/lanes.py), so even the sequential sweeps and factorisations use the vector units fully.
Matrices live in a scratch arena (simd/stack.py), and nothing is allocated in a loop.
"""
