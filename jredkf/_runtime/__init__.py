"""Compiling, threads, and workarounds for JAX and XLA. No mathematics."""
