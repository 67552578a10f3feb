"""Reading users' files: arrays, received frames, IQ recordings and ray tracers' path lists."""
