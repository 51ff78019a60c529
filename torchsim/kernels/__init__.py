"""Fused kernels. Each gives the result of a torch definition, faster; an `Operation` chooses between the two."""
