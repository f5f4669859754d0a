"""Record what a step does with its tensors, and which of them its losses compare."""
