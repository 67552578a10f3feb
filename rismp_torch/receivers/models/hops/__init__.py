"""Two Gaussian hops, under any settings and any symbols."""
