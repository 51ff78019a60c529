"""What only `torchsim demo` uses."""
