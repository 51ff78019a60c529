"""What only `torchsim demo` uses: its experiments and its figure."""
