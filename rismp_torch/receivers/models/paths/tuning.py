"""Every tuned constant of `PathEM`, with its reason. They were tuned on seed 1000."""

# The search for paths.
SEARCH_ITERATIONS = 20  # For each start. If it has found nothing by then, a restart is the better use of time.
SEARCH_MARGIN = 0.5  # Nats above noise that a new path needs while searching: a later round can drop a wrong one.
MARGIN = 2.0  # The same afterwards, when a wrong path would stay.
EARLY_SHARE = 0.3  # Of the delays that a comb of pilots tells apart, taken as negative: room for a timing offset.
ALIAS_OVERLAP = 0.9  # Of a user's pilots under two delays, from which those count as the same.
TINY_SURFACE = 6  # Elements. On several such surfaces, paths gain at most 0.6 dB on the hops, in 20 times the time.
LARGE_SURFACE = 32  # Elements, from which a user may see only a region.
REGION_WAIT = 5  # Iterations of a search before the users' regions move. Until then, too many paths are missing.
MODES = 8  # The strongest modes of Hr, through which the users' paths are fitted. More only cost time.

# Restarts.
UNEXPLAINED = 4.0  # Standard deviations of noise, above which the residual asks for another start.
AGREED = 0.2  # The largest disagreement of starts that found the same paths, even among hundreds of rays. Failed: 1.
SAME_FIT = 4.0  # Above `SAFE_LOAD`, starts must agree within this many times their error, as wrong fits look alike.
TWIN_POWER = 0.05  # Of the strongest path of Hr. Two paths above it in one beam may belong to a user's hop instead.
TWIN_OVERLAP = 0.9  # The squared correlation from which two beams count as one.

# Paths that overfit a band: their parameters over its values. Fitted to the errors of 40 small random links.
SAFE_LOAD = 0.1  # Up to this load, fits are right. Above it, the search starts again.
FULL_LOAD, LOAD_POWER = 0.5, 8  # The error grows to the whole power, and is 15 dB above the plain prediction at 0.3.

# The diffuse part.
ERROR_SHARE = 0.5  # The share of the other hop's errors that joins the curvature. At 1, both hops would shrink twice.

# Stopping.
TOLERANCE = 0.01  # Of the squared change in one step, over the error that the hops' variances predict.
SEARCH_TOLERANCE = 0.2  # The same for a search, whose paths the next stage goes on refining. At 1, some end too soon.
PERSISTENCE = 7.0  # The factor by which that tightens until only noise is left. One of 200 links gained 7 dB.
PATIENCE = 15  # Iterations after which the tolerance widens: a barely significant path can come and go for ever.

# A gain that drifts over the frame, as under Doppler.
MAIN_SHARE = 0.15  # Of a user's strongest path. Weaker ones may have been fitted to the drift, and would hide it.
DRIFT_EVIDENCE = 12.0  # A drift counts if it explains this many times what the scatter between blocks would.
DRIFT_GAIN = 4.0  # The error over the drift that is seen: paths absorb part of it, and it spreads over all elements.

# Weighing the paths against the general model.
CONVINCING = 0.03  # Skip that for paths that leave only noise and have a smaller error and little doubt. It saves time.

# Curved waves.
H_R_CURVATURE, H_B_CURVATURE = 4.5, 9.0  # Radians at the edge that are searched: sources from 1.3 apertures away.
PROBE_ITERATIONS = 5  # Of a curved search, after which curvature shows if there is any.
BENT_SHARE = 0.15  # The curved share of the users' power that justifies a full fit: 0.01 far away, and over 0.4 near.
BENT = 0.15  # Radians at the edge from which a path counts as curved.
ROUND = 0.4  # Least ratio of a spherical wave's bends along the two axes: 1 − u², up to 50° from broadside.
SAME_DELAY, NEIGHBOURS = 0.1, 2.0  # In lobes. Fans then hold 0.03 of the power far away, and over 0.4 near.
