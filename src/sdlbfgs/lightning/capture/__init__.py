"""Replays a training step as one CUDA graph, which spares Python and the launch of each kernel."""
