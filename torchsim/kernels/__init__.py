"""Fused kernels. Each gives the result of a torch definition, faster; `dispatch` chooses between the two."""
