name: sparse
density: 0.2  # or [h_r, h_b]
