"""Tensors, batched linear algebra and array responses."""
