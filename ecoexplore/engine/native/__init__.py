"""Machine code for a CPU: a jaxpr is unrolled into arithmetic on single numbers, and LLVM does several runs at once.

XLA passes every intermediate array through memory, which for a small model costs several times the arithmetic.
"""
