"""What every family shares: the input contract, checks of options, and safe numerics."""
