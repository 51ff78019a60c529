"""The parts of `torchsim denoise`: the work on frames, and what is done for a picture, a video and a folder."""
