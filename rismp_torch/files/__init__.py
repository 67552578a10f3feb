"""Users' arrays, frames and path lists."""
