"""The tools for compiled CPU kernels. This package knows no physics, and imports no torch.

A file of kernels lies beside the torch module whose work it does, and is named `*_kernels.py`. It
holds plain Python functions on NumPy arrays, which Numba compiles. Python calls a `@kernel`, and a
kernel calls `@step` functions. Neither may allocate an array: the caller brings all the room that
is needed, and checks whatever a kernel will use as an index.

With `NUMBA_BOUNDSCHECK=1` in the environment, every access is checked, those of vectors too.
"""
