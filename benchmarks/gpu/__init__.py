"""torchsim beside its peers on a GPU: python -m benchmarks.gpu [SECTION ...]

A section is a function that yields a `Row` for each task, and is listed in `SECTIONS` of `__main__.py`.
"""
