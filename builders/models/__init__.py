"""The built-in queueing models, each solved through its chain."""
