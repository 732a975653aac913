"""Compile the kernels of a run. `make test` does so on the core that the linters leave idle."""

from importlib import import_module

from tred_stages.compiled.kernel import KERNELS
from tred_stages.store.stages import STORE_STAGES

for stage in STORE_STAGES:
    import_module(f"tred_stages.stages.{stage}")
for kernel in KERNELS:
    kernel.load()
