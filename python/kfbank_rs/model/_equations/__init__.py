"""A plant's equations: from NumPy code or text to a graph, and from that to instructions or Rust.

Nothing in this package is public.
"""
