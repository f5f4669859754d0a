"""Bytes in and out: atomic writes, safetensors, checkpoints, tables and text."""
